"""2D/3D registration against a known volume: ``register`` and ``calibrate``.

A *state* is one value of the unknowns, as ``parameters.py`` defines them. It serves a *group* of
views, which is one row of an index tensor ``(groups, views)``: a single view, or all of them if the
pose is shared. Everything is batched over groups and over starting points, so that the coarse
levels spend their time in the kernels. ``solver.py`` is the place to start reading.
"""
