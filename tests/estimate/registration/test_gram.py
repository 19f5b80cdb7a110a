"""Products of float32 images, against the same sums in float64."""

import pytest
import torch

from tomomotion.estimate.registration.covariance import UNSEEN
from tomomotion.estimate.registration.gram import Gram, products


def images(seed, count=6):
    """Images of sizes from 10⁻³ to 10³ that share much of their pattern, as derivatives do."""
    random = torch.Generator().manual_seed(seed)
    own = torch.randn(2, count, 200, 300, generator=random)
    return (own + 3 * own[:, :1] + 2) * torch.logspace(-3, 3, count)[:, None, None]


@pytest.mark.parametrize("seed", range(3))
def test_a_dependent_image_leaves_an_eigenvalue_that_counts_as_zero(seed):
    x = images(seed)
    x[:, 4] = 30 * x[:, 3] - 0.01 * x[:, 5]
    found = products(x / x.square().sum((2, 3), keepdim=True).sqrt())
    values = torch.linalg.eigvalsh(found)
    assert (values[:, 0].abs() < 0.1 * UNSEEN * values[:, -1]).all()
    assert (values[:, 1] > 1e-3).all()


@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_correlation_near_one_keeps_its_distance_from_it(is_weighted):
    x = images(0, 2)
    x[:, 1] = 5 * x[:, 0] + 1e-6 * torch.randn(200, 300, generator=torch.Generator().manual_seed(1))
    weights = torch.rand(2, 1, 200, 300) if is_weighted else torch.ones(2, 1, 200, 300)
    found = Gram.of(x, weights if is_weighted else None)
    for own, pair, w in zip(found.correlation, x.double(), weights.double(), strict=True):
        exact = torch.cov(pair.flatten(1), aweights=w.flatten())
        distance = 1 - exact[0, 1] / exact.diag().prod().sqrt()
        assert distance < 1e-8
        torch.testing.assert_close(1 - own, distance, rtol=0.01, atol=0)


def test_blank_images_and_weights_of_zero_correlate_with_nothing():
    x = images(0, 2)
    for blank in (0, 0.1):
        assert Gram.of(x.index_fill(1, torch.tensor(0), blank), None).correlation.abs().max() < 1e-3
    assert Gram.of(x, torch.zeros(2, 1, 200, 300)).correlation.abs().max() < 1e-3
