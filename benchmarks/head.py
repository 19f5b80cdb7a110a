"""The head CT that the studies share, and the photon noise that they add to its projections.

The data set is "Cranium" from the InVesalius examples (CTI Renato Archer, GPL-2), as a NIfTI file.
Any other CT in Hounsfield units with axes (x, y, z) will do.
"""

import nibabel
import numpy as np
import torch

WATER = 0.02  # per mm


def load_head(path, n, size=256.0):
    """Attenuation per mm on an ``n``³ grid over a cube of ``size`` mm, the CT at its centre."""
    image = nibabel.load(path)
    hounsfield = torch.from_numpy(np.ascontiguousarray(image.get_fdata(dtype=np.float32).T))
    volume = WATER * (1 + hounsfield / 1000).clamp(min=0)
    for spacing in image.header.get_zooms()[2::-1]:
        weights = _resampling(len(volume), float(spacing), n, size / n)
        volume = torch.tensordot(volume, weights, dims=([0], [1]))
    return volume.contiguous()


def add_noise(projections, photons, seed=0):
    """Line integrals as measured with ``photons`` per pixel in air."""
    generator = torch.Generator().manual_seed(seed)
    counts = torch.poisson(photons * torch.exp(-projections), generator=generator)
    return -torch.log(counts.clamp(min=1) / photons)


def _resampling(old, old_step, new, new_step):
    """The matrix that averages the linear interpolant of ``old`` samples over ``new`` cells."""
    edges = (torch.arange(new + 1, dtype=torch.float64) - new / 2) * new_step / old_step
    t = (edges[:, None] - (torch.arange(old) - (old - 1) / 2)).clamp(-1, 1)
    return ((t - t * t.abs() / 2).diff(dim=0) * old_step / new_step).float()
