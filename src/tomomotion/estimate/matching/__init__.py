"""Matching projections to a known volume: the machinery of ``register`` and ``calibrate``.

A *state* is a ``(..., 3, 5)`` tensor: a rotation about the object's centre of mass, a translation,
and a shift of the source. Each state serves a *group* of views, given as one row of an index tensor
``(groups, views)``: a single view, or all of them if the pose is shared. Everything is batched over
groups and over starting points, so that coarse levels spend their time in the kernels.
"""
