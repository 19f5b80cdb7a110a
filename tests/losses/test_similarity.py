"""The similarity measures match NumPy's statistics."""

import numpy as np
import pytest
import torch

from tomomotion.losses import gradient_ncc, mse, ncc

A, B = np.random.default_rng(0).normal(size=(2, 6, 3, 7))
MASK = np.random.default_rng(1).random(A.shape) > 0.3


def pearson(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def test_measures_match_numpy():
    assert mse(A, B) == pytest.approx(np.mean((A - B) ** 2))
    assert ncc(A, B) == pytest.approx(pearson(A, B))
    assert ncc(A, B, per_view=True) == pytest.approx([pearson(A[:, i], B[:, i]) for i in range(3)])
    a, b = A[:, 0], B[:, 0]
    down = pearson(np.gradient(a, axis=0)[1:-1], np.gradient(b, axis=0)[1:-1])
    across = pearson(np.gradient(a, axis=1)[:, 1:-1], np.gradient(b, axis=1)[:, 1:-1])
    assert gradient_ncc(a, b) == pytest.approx((down + across) / 2)
    assert gradient_ncc(A, B, per_view=True)[0] == pytest.approx((down + across) / 2)


def test_masked_pixels_do_not_count_even_as_nan():
    spoiled = np.where(MASK, B, np.nan)
    assert ncc(A, spoiled, mask=MASK) == pytest.approx(pearson(A[MASK], B[MASK]))
    assert mse(A, spoiled, mask=MASK) == pytest.approx(np.mean((A - B)[MASK] ** 2))
    assert gradient_ncc(B, spoiled, mask=MASK) == pytest.approx(1)
    assert mse(A, B, mask=MASK[:, 0], per_view=True)[0] == pytest.approx(
        np.mean((A - B)[:, 0][MASK[:, 0]] ** 2)
    )


@pytest.mark.parametrize("gain", [1e-25, 1.0, 1e25])
def test_correlations_ignore_gain_and_offset(gain):
    scaled = (gain * (A + 5)).astype(np.float32)
    for measure in (ncc, gradient_ncc):
        assert measure(scaled, B.astype(np.float32)) == pytest.approx(measure(A, B), abs=1e-5)


def test_gradient_ncc_ignores_a_ramp():
    assert gradient_ncc(A, A + np.arange(7)) == pytest.approx(1)


@pytest.mark.parametrize("measure", [mse, ncc, gradient_ncc])
def test_measures_are_differentiable_and_finite_on_a_constant_image(measure):
    a = torch.tensor(A, requires_grad=True)
    assert torch.autograd.gradcheck(lambda a: measure(a, B, mask=MASK), a, fast_mode=True)
    flat = torch.full_like(a, 0.1, requires_grad=True)
    assert torch.autograd.grad(measure(flat, B), flat)[0].abs().max() < 1


def test_mismatched_shapes_are_refused():
    with pytest.raises(ValueError, match="same non-empty shape"):
        mse(A, B[:, :1])
    with pytest.raises(ValueError, match="mask must have shape"):
        ncc(A, B, mask=MASK[:2])
    with pytest.raises(ValueError, match=r"mask must have shape .* not \(2,\)"):
        ncc(A, B, mask=[True, False])


@pytest.mark.parametrize("weight", [-1.0, torch.nan])
def test_a_negative_or_missing_weight_is_refused(weight):
    mask = torch.ones(A.shape)
    mask[0, 0, 0] = weight
    with pytest.raises(ValueError, match="mask must not"):
        mse(A, B, mask=mask)
