"""Detectors that do not face the source.

The centre of a ball gets its density times the measured fraction of the frequency domain.
"""

import numpy as np
import pytest
import torch
from ball_scans import CENTER, VALUE, ball_scan, grid, laminography, tomosynthesis

import tomomotion as tm

pytestmark = pytest.mark.filterwarnings("ignore::tomomotion.MissingDataWarning")

MIDDLE = grid((1, 2, 2), center=CENTER)


@pytest.mark.parametrize("tilt", [30, 45, 60])
@pytest.mark.parametrize("detector", ["facing", "turning", "shifting", "fixed", "parallel beam"])
def test_laminography_gives_the_density_times_the_cosine_of_the_tilt(detector, tilt):
    geometry = laminography(detector, tilt, views=36)
    x = tm.fdk(tm.operator(MIDDLE, geometry), ball_scan(geometry, radius=9))
    assert x.mean() / VALUE == pytest.approx(np.cos(np.radians(tilt)), rel=0.01)


@pytest.mark.parametrize("path", ["arc", "line", "opposed"])
@pytest.mark.parametrize("half_angle", [7.5, 25])
def test_tomosynthesis_gives_the_density_times_the_measured_part_of_half_a_turn(path, half_angle):
    geometry = tomosynthesis(path, half_angle)
    x = tm.fdk(tm.operator(MIDDLE, geometry), ball_scan(geometry, radius=9))
    assert x.mean() / VALUE == pytest.approx(2 * half_angle * 21 / 20 / 180, rel=0.02)


def test_the_image_is_the_same_whichever_way_the_detector_lies():
    volume = grid((12, 24, 24))
    x = torch.nn.functional.avg_pool3d(torch.rand(1, 6, 14, 14), 4, 1, 2)
    x = torch.nn.functional.interpolate(
        torch.nn.functional.pad(x, [1] * 6)[None], (24, 48, 48), mode="trilinear"
    )[0, 0]
    images = []
    for detector in ("turning", "shifting", "facing"):
        geometry = laminography(detector)
        y = tm.operator(volume.resampled(x.shape), geometry)(x)
        images.append(tm.fdk(tm.operator(volume, geometry), y))
    for image in images[1:]:
        assert (image - images[0]).norm() < 0.03 * images[0].norm()


def test_gradients_pass_through_the_resampling():
    A = tm.operator(grid((2, 3, 3)), laminography("shifting", views=8, shape=(9, 10)))
    y, t = (
        torch.randn(s, dtype=torch.float64).requires_grad_() for s in ((2, *A.range_shape), (8, 3))
    )
    assert torch.autograd.gradcheck(
        lambda y, t: tm.fdk(A, y, tm.Pose(0.1 * t, 0.01 * t)), (y, t), eps=1e-7, fast_mode=True
    )
