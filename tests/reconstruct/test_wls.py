import astra
import numpy as np
import pytest
import torch
from closed_forms import distance, gaussian_integrals, grid
from scipy import optimize

import tomomotion as tm
from tomomotion.operators.models import MODELS

VIEWS, SHAPE = 14, (3, 5, 5)
RANDOM = np.random.default_rng(0)
POSE = tm.Pose(RANDOM.normal(0, 0.3, (VIEWS, 3)), RANDOM.normal(0, 0.05, (VIEWS, 3)))


def tiny(model="astra", unit=1.0):
    angles = np.linspace(0, 2 * np.pi, VIEWS, endpoint=False)
    pg = astra.create_proj_geom("cone", unit, unit, 6, 10, angles, 30 * unit, 10 * unit)
    return tm.operator(tm.Volume(SHAPE, (0, 0, 0), unit * np.eye(3)), pg, model=model)


def problem(model="astra"):
    """The operator, its dense matrix, noisy data and uneven weights."""
    A, random = tiny(model), np.random.default_rng(1)
    matrix = A(np.eye(75).reshape(75, *SHAPE), pose=POSE).reshape(75, -1).T
    y = matrix @ random.normal(0.5, 1, 75).clip(0) + random.normal(0, 0.3, len(matrix))
    return A, matrix, y.reshape(A.range_shape), random.uniform(0.2, 5, A.range_shape)


def solve(A, y, **options):
    return tm.wls(A, y, pose=POSE, iterations=300, tolerance=1e-9, **options).ravel()


@pytest.mark.parametrize("model", MODELS)
def test_it_reaches_the_dense_least_squares_solution(model):
    A, matrix, y, w = problem(model)
    root = np.sqrt(w).ravel()
    expected = np.linalg.lstsq(root[:, None] * matrix, root * y.ravel())[0]
    np.testing.assert_allclose(solve(A, y, weights=w), expected, atol=1e-5)


def test_nonnegative_reaches_scipys_solution_and_never_raises_the_cost():
    A, matrix, y, _ = problem()
    expected, norm = optimize.nnls(matrix, y.ravel())
    costs = []
    x = solve(A, y, nonnegative=True, callback=lambda i, x, cost: costs.append(cost))
    assert (expected == 0).sum() > 5
    assert x.min() >= 0
    np.testing.assert_allclose(x, expected, atol=1e-5)
    assert costs[-1] == pytest.approx(norm**2 / 2)
    assert np.diff(costs).max() < 1e-9


@pytest.mark.parametrize("huber", [None, 0.2])
def test_the_penalised_result_is_stationary_for_the_documented_cost(huber):
    A, matrix, y, w = problem()
    x = torch.tensor(solve(A, y, weights=w, penalty=0.5, huber=huber), requires_grad=True)
    steps = torch.cat([x.view(SHAPE).diff(dim=dim).ravel() for dim in range(3)])
    roughness = torch.nn.functional.huber_loss(steps, 0 * steps, "sum", huber or 1e9)
    (0.5 * (matrix.T @ w.ravel()).mean() * roughness).backward()
    data_gradient = matrix.T @ (w.ravel() * (matrix @ x.detach().numpy() - y.ravel()))
    np.testing.assert_allclose(x.grad, -data_gradient, atol=1e-4)


@pytest.mark.parametrize("has_prior", [False, True])
def test_total_variation_is_stationary_for_the_documented_cost(has_prior):
    A, matrix, y, w = problem()
    prior = np.random.default_rng(2).random(SHAPE) if has_prior else None
    costs, options = [], {"weights": w, "total_variation": 0.2, "prior": prior, "prior_weight": 0.7}
    x = solve(A, y, callback=lambda i, x, cost: costs.append(cost), **options)
    x = torch.tensor(x, requires_grad=True)
    typical = np.linalg.norm(y) / np.linalg.norm(matrix.sum(1))

    def variation(x):
        x = x.view(SHAPE)
        squares = sum(x.diff(dim=d, append=x.narrow(d, -1, 1)).square() for d in range(3))
        return ((squares + (0.01 * typical) ** 2).sqrt() - 0.01 * typical).sum()

    rough = variation(x)
    if has_prior:
        rough = 0.3 * rough + 0.7 * variation(x - torch.tensor(prior).ravel())
    misfit = torch.tensor(w).ravel() @ (torch.tensor(matrix) @ x - torch.tensor(y).ravel()) ** 2
    cost = misfit / 2 + 0.2 * typical * (matrix.T @ w.ravel()).mean() * rough
    cost.backward()
    assert x.grad.abs().max() < 1e-3
    assert costs[-1] == pytest.approx(cost.item())
    assert np.diff(costs).max() < 1e-9


@pytest.mark.parametrize("angles", [np.arange(16) * 180 / 16, np.arange(-60, 60, 3)])
def test_total_variation_and_a_prior_each_help_with_few_views_or_a_wedge(angles):
    fine, coarse = (tm.Volume((1, n, n), (4, 0, 0), np.eye(3) * 256 / n) for n in (192, 96))
    pg = tm.Pose((4, 0, 0)) * astra.create_proj_geom("parallel3d", 3, 3, 1, 96, np.radians(angles))
    x, prior, lesion = tm.phantom.head(fine), tm.phantom.head(coarse), np.s_[0, 44:52, 52:60]
    truth = prior.clone()
    x[0, 88:104, 104:120] += 0.004
    truth[lesion] += 0.004
    A, y = tm.operator(coarse, pg), tm.operator(fine, pg)(x)
    y += 0.01 * torch.randn(y.shape)
    kinds = {"penalty": 0.03}, {"total_variation": 0.1}, {"total_variation": 0.1, "prior": prior}
    found = [tm.wls(A, y, iterations=100, nonnegative=True, **each) for each in kinds]
    quadratic, variation, with_prior = (float((each - truth).norm()) for each in found)
    assert variation < quadratic
    assert with_prior < 0.8 * variation
    assert float((found[2] - prior)[lesion].mean()) == pytest.approx(0.004, rel=0.25)


def test_photons_mean_the_counts_as_weights():
    A, _, y, _ = problem()
    y = y / 5
    np.testing.assert_allclose(
        solve(A, y, photons=1e4), solve(A, y, weights=1e4 * np.exp(-y)), atol=1e-7
    )


def test_pixels_of_zero_weight_may_hold_anything_and_inputs_stay_intact():
    A, _, y, w = problem()
    w[2, :, 4], start = 0, np.ones(SHAPE)
    damaged = np.where(w > 0, y, np.nan)
    x = solve(A, damaged, weights=w, initial=start)
    np.testing.assert_allclose(x, solve(A, y, weights=w), atol=1e-5)
    assert (start == 1).all()
    np.testing.assert_array_equal(damaged, np.where(w > 0, y, np.nan))


@pytest.mark.parametrize(("unit", "dose"), [(1e-6, 1e9), (1e4, 1e-6)])
def test_neither_units_nor_dose_change_the_result(unit, dose):
    _, _, y, w = problem()
    y, options = y.astype(np.float32), {"penalty": 1.0, "iterations": 5, "nonnegative": True}
    options["total_variation"] = 0.1
    x = tm.wls(tiny(unit=unit), y, weights=dose * w, huber=0.2 / unit, **options)
    np.testing.assert_allclose(
        x * unit, tm.wls(tiny(), y, weights=w, huber=0.2, **options), atol=1e-4
    )


def test_it_starts_from_fdk_and_improves_on_it_when_views_are_few():
    angles = np.linspace(0, np.pi, 20, endpoint=False)
    pg = astra.create_proj_geom("parallel3d", 4, 4, 1, 64, angles)
    fine, coarse = (tm.Volume((1, n, n), (4, 0, 0), np.eye(3) * 256 / n) for n in (128, 64))
    pg = tm.Pose(translation=(4, 0, 0)) * pg
    A, y = tm.operator(coarse, pg), tm.operator(fine, pg)(tm.phantom.head(fine))
    first, truth = tm.fdk(A, y), tm.phantom.head(coarse)
    x = tm.wls(A, y, nonnegative=True, penalty=0.3, huber=1e-3)
    torch.testing.assert_close(tm.wls(A, y, iterations=0), first)
    assert (x - truth).norm() < 0.5 * (first - truth).norm()


@pytest.mark.parametrize(
    "gaps",
    [[np.s_[:, :, 20]], [np.s_[3], np.s_[:, :, 11]], [np.s_[2:5, :, 14:17]], [np.s_[:, 5::12]]],
    ids=["column", "cross", "patch", "views"],
)
def test_pixels_of_zero_weight_leave_no_streaks_in_the_start(gaps):
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    pg = astra.create_proj_geom("cone", 1.5, 1.5, 8, 36, angles, 160, 80)
    volume = grid((4, 32, 32))
    A, y = tm.operator(volume, pg), gaussian_integrals(tm.as_geometry(pg), (0, 2, -3), 4)
    weights = torch.ones_like(y)
    for gap in gaps:
        weights[gap] = 0
    start = tm.wls(A, y.where(weights > 0, torch.nan), weights, iterations=0)
    whole = tm.fdk(A, y)
    assert distance(start, whole) < 0.1 * distance(tm.fdk(A, y * weights), whole)


def test_a_scan_that_does_not_turn_starts_from_zero():
    A = tm.operator(tiny().volume, tiny().geometry[0])
    y = A(np.ones(SHAPE))
    np.testing.assert_allclose(A(tm.wls(A, y, iterations=100)), y, atol=0.01)
    assert not tm.wls(A, 0 * y).any()


def test_tolerance_and_callback_stop_it():
    A, _, y, _ = problem()
    loose, stopped = [], []
    tm.wls(A, y, iterations=99, tolerance=1e-2, callback=lambda i, x, cost: loose.append(i))
    last = tm.wls(A, y, callback=lambda i, x, cost: stopped.append(x) or i == 2)
    assert 1 < len(loose) < 30
    assert len(stopped) == 3
    np.testing.assert_array_equal(last, stopped[-1])


@pytest.mark.parametrize(
    "options",
    [
        {"weights": -1.0},
        {"weights": np.ones(7)},
        {"weights": 1.0, "photons": 1.0},
        {"photons": 0},
        {"iterations": -1},
        {"iterations": 2.5},
        {"penalty": np.nan},
        {"huber": 0.1},
        {"initial": np.ones((2, 2, 2))},
        {"callback": 3},
        {"total_variation": -1},
        {"prior": np.ones(SHAPE)},
        {"prior": np.full(SHAPE, np.nan), "penalty": 1},
        {"prior_weight": 2},
    ],
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        tm.wls(tiny(), np.ones(tiny().range_shape), **options)


def test_the_unmatched_backprojector_never_raises_the_cost_and_finds_as_good_a_volume(monkeypatch):
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    pg = astra.create_proj_geom("cone", 1.5, 1.5, 12, 24, angles, 60, 30)
    A = tm.operator(astra.create_vol_geom(16, 16, 8), pg)
    truth = np.pad(np.ones((4, 8, 8)), ((2,), (4,), (4,)))
    y = A(truth) + np.random.default_rng(0).normal(0, 0.1, A.range_shape)
    options = {"iterations": 20, "initial": 0 * truth, "nonnegative": True}
    exact = tm.wls(A, y, **options)
    monkeypatch.delattr(type(A), "adjoint")
    costs = []
    A = tm.operator(A, backward="transpose")
    quick = tm.wls(A, y, callback=lambda i, x, cost: costs.append(cost), **options)
    assert (np.diff(costs) <= 1e-12).all()
    assert np.linalg.norm(quick - truth) < 1.2 * np.linalg.norm(exact - truth)
