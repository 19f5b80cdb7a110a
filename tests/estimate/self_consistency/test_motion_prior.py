import pytest
import torch
from head_scans import cube, orbit

import tomomotion as tm
from tomomotion.estimate.self_consistency.frame import Frame
from tomomotion.estimate.self_consistency.motion_model import RigidMotion
from tomomotion.estimate.self_consistency.motion_prior import independent_samples, learn_prior

VIEWS, NOISE = 2000, 0.5


def learnt(motion, caps=(1.0,) * 6):
    """The prior, if each view measures its own parameters with white noise."""
    model = RigidMotion(Frame(tm.operator(cube(8), orbit(VIEWS)), None, torch.device("cpu")))
    hessian = torch.eye(6).double().expand(VIEWS, 6, 6) / NOISE**2
    gradient = -(motion + NOISE * torch.randn(VIEWS, 6)).double() / NOISE**2
    return learn_prior(model, model.rest(), hessian, gradient, 1.0, torch.tensor(caps).double())


def test_the_standard_deviations_are_those_of_the_motion_without_the_noise():
    std = torch.tensor([3.0, 0.5, 1.0, 2.0, 0.0, 0.0])
    prior = learnt(std * torch.randn(VIEWS, 6))
    assert prior.varying[:4].tolist() == pytest.approx(std[:4].tolist(), rel=0.1)
    assert prior.jitter[:4].tolist() == pytest.approx(std[:4].tolist(), rel=0.1)
    assert prior.varying[4:].max() < NOISE / 2


def test_a_smooth_motion_has_little_jitter_and_caps_hold():
    prior = learnt(2 * torch.linspace(0, 12.6, VIEWS).sin()[:, None], (1, 1, 1, 1, 0.01, 0))
    assert prior.varying.tolist() == pytest.approx([2**0.5] * 4 + [0.01 * 64 / 4, 0], rel=0.05)
    assert prior.jitter.max() < NOISE / 2


@pytest.mark.parametrize("block", [1, 2, 4])
def test_repeated_pixels_count_once(block):
    noise = torch.randn(200, 32 // block, 32 // block)
    residual = noise.repeat_interleave(block, 1).repeat_interleave(block, 2)
    samples = independent_samples(residual, torch.ones_like(residual))
    assert samples == pytest.approx(noise[0].numel(), rel=0.1)
