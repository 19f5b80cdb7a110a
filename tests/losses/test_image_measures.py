import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, stats
from skimage.metrics import structural_similarity

import tomomotion as tm
from tomomotion.losses import gradient_entropy, negative_variance, ssim, total_variation

MEASURES = [gradient_entropy, total_variation, negative_variance]
VOLUME = np.random.default_rng(0).random((5, 6, 7))


def test_the_measures_match_their_definitions():
    steps = [np.diff(VOLUME, axis=axis)[:4, :5, :6] for axis in range(3)]
    magnitude = np.linalg.norm(steps, axis=0).ravel()
    assert gradient_entropy(VOLUME) == pytest.approx(stats.entropy(magnitude))
    assert total_variation(VOLUME) == pytest.approx(magnitude.mean())
    rms = np.sqrt((magnitude**2).mean())
    assert total_variation(VOLUME, relative=True) == pytest.approx(magnitude.mean() / rms)
    assert negative_variance(VOLUME) == pytest.approx(-VOLUME.var())


@pytest.mark.parametrize("measure", [gradient_entropy, negative_variance])
def test_blur_raises_the_measure(measure):
    head = tm.phantom.head(32).numpy()
    assert measure(head) < measure(ndimage.gaussian_filter(head, 1))


@given(st.integers(-15, 15))
def test_entropy_ignores_the_scale(exponent):
    scaled = (VOLUME * 10.0**exponent).astype(np.float32)
    assert gradient_entropy(scaled) == pytest.approx(gradient_entropy(VOLUME), rel=1e-5)


@pytest.mark.parametrize("measure", MEASURES)
def test_a_box_mask_equals_cropping(measure):
    mask = np.zeros(VOLUME.shape, dtype=bool)
    mask[1:4, 2:, :5] = True
    damaged = np.where(mask, VOLUME, np.nan)
    assert measure(damaged, mask=mask) == pytest.approx(measure(VOLUME[1:4, 2:, :5]))


@pytest.mark.parametrize("measure", MEASURES)
def test_gradients_are_right_and_stay_finite_where_all_is_flat(measure):
    assert torch.autograd.gradcheck(measure, torch.tensor(VOLUME[:1], requires_grad=True))
    flat = torch.zeros(4, 4, 4, requires_grad=True)
    measure(flat).backward()
    assert flat.grad.isfinite().all()


@settings(max_examples=20)
@given(st.lists(st.integers(7, 12), min_size=2, max_size=3), st.floats(0, 1), st.floats(0, 100))
def test_ssim_equals_scikit_images(shape, noise, level):
    random = np.random.default_rng(0)
    b = level + random.random(shape)
    a = b + noise * random.normal(size=shape)
    assert ssim(a, b) == pytest.approx(structural_similarity(a, b, data_range=np.ptp(b)))


def test_ssim_takes_one_slice_and_a_mask():
    a, b = np.random.default_rng(0).random((2, 20, 20))
    mask = np.zeros((20, 20), dtype=bool)
    mask[3:10, 3:10] = True
    assert ssim(a[None], b[None]) == pytest.approx(ssim(a, b))
    cropped = ssim(a[:13, :13], b[:13, :13], data_range=1)
    assert ssim(a, b, mask=mask, data_range=1) == pytest.approx(cropped)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="one shape"):
        ssim(VOLUME, VOLUME[0])
    with pytest.raises(ValueError, match="data_range"):
        ssim(VOLUME, 0 * VOLUME)
    with pytest.raises(ValueError, match="mask"):
        gradient_entropy(VOLUME, mask=0 * VOLUME)
    with pytest.raises(ValueError, match="volume"):
        total_variation(VOLUME[None])
