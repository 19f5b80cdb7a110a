"""The bridge's guards, and its use of ASTRA's GPU interface."""

import functools

import numpy as np
import pytest
import torch
from closed_forms import distance, grid, random, scan

import tomomotion as tm

VOLUME, GEOMETRY = grid((5, 6, 7), (1.0, 0.7, 1.3)), scan(True, (8, 9), random(2, 3))
X = random(5, 6, 7).float()


def test_a_projector_may_work_in_numpy_and_reuse_its_buffer():
    buffer = np.zeros((8, 2, 9), np.float32)

    def build(vg, pg):
        A = tm.operator(vg.to_astra(), pg.to_astra(), model="joseph")
        return (lambda x: A(x.numpy(), out=buffer)), (lambda y: A.T(y.numpy()))

    expected = tm.operator(VOLUME, GEOMETRY, gradient="continuous").jacobian(X)
    for found, wanted in zip(tm.bridge(build, VOLUME, GEOMETRY).jacobian(X), expected, strict=True):
        assert distance(found, wanted) < 1e-5


def test_a_projector_that_overwrites_its_input_leaves_the_callers_alone():
    def build(vg, pg):
        A = tm.operator(vg, pg)
        return (lambda x: A(x.mul_(2)) / 2), A.T

    x = X.clone()
    assert distance(tm.bridge(build, VOLUME, GEOMETRY)(x), tm.operator(VOLUME, GEOMETRY)(X)) < 1e-6
    assert torch.equal(x, X)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        ("joseph", TypeError, "build must be a function"),
        (lambda vg, pg: None, TypeError, r"build must return the functions \(forward, back\)"),
        (lambda vg, pg: (lambda x: torch.zeros(2, 8, 9),) * 2, ValueError, "rows, views, columns"),
    ],
)
def test_a_wrong_projector_is_refused(build, error, message):
    with pytest.raises(error, match=message):
        tm.bridge(build, VOLUME, GEOMETRY)(X)


def test_skewed_voxels_are_refused():
    skewed = tm.Volume((5, 6, 7), (0, 0, 0), [[1, 0.2, 0], [0, 1, 0], [0, 0, 1]])
    with pytest.raises(ValueError, match="rectangular voxels"):
        tm.bridge(tm.operator, skewed, GEOMETRY)(X)


def test_astras_backend_is_refused_without_a_gpu(monkeypatch):
    monkeypatch.setattr(pytest.importorskip("astra"), "use_cuda", lambda: False)
    with pytest.raises(ValueError, match=r"astra.use_cuda\(\) is False"):
        tm.operator(VOLUME, GEOMETRY, backend="astra")


@pytest.fixture
def astra_gpu(monkeypatch):
    """ASTRA with a GPU, or else with the calls that need one answered by the CPU kernels."""
    astra = pytest.importorskip("astra")
    projectors = {}
    if not astra.use_cuda():

        def create(kind, pg, vg):
            assert kind == "cuda3d"
            projectors[id(pg)] = tm.operator(vg, pg)
            return id(pg)

        def run(way, projector, *ids):
            A, (voxels, pixels) = projectors[projector], map(astra.data3d.get_shared, ids)
            A(voxels, out=pixels) if way == "FP" else A.T(pixels, out=voxels)

        monkeypatch.setattr(astra, "use_cuda", lambda: True)
        monkeypatch.setattr(astra, "create_projector", create)
        monkeypatch.setattr(astra.projector3d, "delete", projectors.pop)
        module = pytest.importorskip("astra.experimental")
        for way in ("FP", "BP"):
            monkeypatch.setattr(module, f"accumulate_{way}", functools.partial(run, way))
    yield
    assert not projectors


@pytest.mark.usefixtures("astra_gpu")
def test_astras_backend_gives_the_native_values_and_gradients():
    results = []
    for options in {"backend": "astra"}, {"gradient": "continuous"}:
        A, shift = tm.operator(VOLUME, GEOMETRY, **options), torch.ones(3, requires_grad=True)
        y = A(X, pose=tm.Pose(translation=shift))
        x = A.T(y.detach(), pose=tm.Pose(translation=0.5 * shift))
        results.append([y, x, *(torch.autograd.grad(r.square().sum(), shift)[0] for r in (x, y))])
    for found, expected in zip(*results, strict=True):
        assert distance(found, expected) < 0.02  # ASTRA's textures interpolate with 8 bits


@pytest.mark.usefixtures("astra_gpu")
def test_a_failure_inside_astra_raises_and_frees_its_objects(monkeypatch):
    astra, linked = pytest.importorskip("astra"), []

    def fail(projector, *ids):
        linked.extend(ids)
        raise astra.log.AstraError("Failed to perform FP.")

    monkeypatch.setattr("astra.experimental.accumulate_FP", fail)
    with pytest.raises(RuntimeError, match="ASTRA's projector failed: Failed to perform FP"):
        tm.operator(VOLUME, GEOMETRY, backend="astra")(X)
    assert len(linked) == 2
    for each in linked:
        with pytest.raises(astra.log.AstraError):
            astra.data3d.get_shared(each)
