import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d

from tomomotion.estimate.resample import resample, resampling_matrix


def test_linear_interpolation_is_numpys():
    values = torch.rand(9, dtype=torch.float64)
    found = resample(values, resampling_matrix(9, 12, step=0.6, shift=0.3))
    places = 4.3 + 0.6 * (np.arange(12) - 5.5)
    np.testing.assert_allclose(found, np.interp(places, np.arange(9), values))


def test_the_blur_is_scipys_away_from_the_ends():
    values = torch.rand(41, dtype=torch.float64)
    found = resample(values, resampling_matrix(41, 9, step=2, sigma=1.5))
    wanted = gaussian_filter1d(values.numpy(), 1.5, truncate=6)[12:29:2]
    np.testing.assert_allclose(found, wanted, atol=1e-6)


@pytest.mark.parametrize("new", [1, 2, 7, 30])
def test_a_fitted_line_has_no_bias_at_the_ends(new):
    matrix = resampling_matrix(30, new, sigma=0.8 * 30 / new, fit_line=True)
    ramp = (torch.arange(30.0).double() + 0.5) / 30
    np.testing.assert_allclose(resample(ramp, matrix), (np.arange(new) + 0.5) / new)


def test_each_matrix_acts_on_its_own_dimension():
    x, rows, columns = torch.rand(2, 5, 3, 7), torch.rand(4, 5), torch.rand(6, 7)
    wanted = torch.einsum("ir,brvc,jc->bivj", rows, x, columns)
    torch.testing.assert_close(resample(x, rows.double(), None, columns), wanted)
