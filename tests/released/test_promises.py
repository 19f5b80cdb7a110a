"""Programs written against a release keep working, and what they stored still opens."""

import copy
import inspect
import io
import json
import pickle
import pkgutil
from pathlib import Path

import numpy as np
import pytest
import torch

import tomomotion as tm

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
PUBLIC_MODULES = {"tomomotion", "tomomotion.nn", "tomomotion.operators"}

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


class PublicUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        if module.startswith("tomomotion"):
            assert module in PUBLIC_MODULES
            assert not name.startswith("_")
        return super().find_class(module, name)


def stored_again(value):
    return PublicUnpickler(io.BytesIO(pickle.dumps(value))).load()


def test_every_name_takes_the_arguments_that_it_took(release):
    for name, before in json.loads((release / "interface.json").read_text()).items():
        value = pkgutil.resolve_name(name)
        if before is None:
            continue
        now = inspect.signature(value).parameters
        for position, (key, kind, has_default) in enumerate(before):
            assert now[key].kind.name in (kind, "POSITIONAL_OR_KEYWORD"), (name, key)
            assert kind == "KEYWORD_ONLY" or list(now)[position] == key, (name, key)
            assert not has_default or now[key].default is not inspect.Parameter.empty, (name, key)
        inspect.signature(value).bind(**{key: None for key, _, _ in before})


@pytest.mark.parametrize("again", [lambda x: x, stored_again], ids=["as released", "stored again"])
def test_every_stored_object_opens_whole(release, again):
    objects = again(pickle.loads((release / "objects.pkl").read_bytes()))
    expected = dict(np.load(release / "expected.npz"))
    x, y = (torch.from_numpy(expected.pop(name)) for name in "xy")
    found = {"transpose": objects["transpose"](y), "module": objects["module"](x)}
    found |= {f"poses.{name}": pose.matrix for name, pose in objects["poses"].items()}
    found |= {f"geometries.{name}": scan.vectors for name, scan in objects["geometries"].items()}
    found |= {f"operators.{name}": A(x) for name, A in objects["operators"].items()}
    for name, fit in objects["fits"].items():
        fields = {"pose": fit.pose.matrix, "geometry": fit.geometry.vectors}
        fields |= {"score": fit.score, "converged": fit.converged}
        found |= {f"fits.{name}.{field}": value for field, value in fields.items()}
    assert found.keys() == expected.keys()
    for name, value in found.items():
        value = torch.as_tensor(value).numpy(force=True)
        tolerance = (1e-5 if value.dtype == np.float32 else 1e-12) * np.abs(expected[name]).max()
        np.testing.assert_allclose(value, expected[name], rtol=0, atol=tolerance, err_msg=name)
    assert objects["volume"].shape == x.shape


def test_an_operator_on_astras_backend_names_no_private_module(release, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("astra"), "use_cuda", lambda: True)
    A = pickle.loads((release / "objects.pkl").read_bytes())["operators"]["plain"]
    B = tm.operator(A, gradient="continuous", backend="astra")
    assert stored_again(B).kernels == B.kernels


def test_a_state_dict_loads(release):
    objects = pickle.loads((release / "objects.pkl").read_bytes())
    module = tm.nn.Motion(objects["operators"]["plain"], knots=4)
    module.load_state_dict(torch.load(release / "motion.pt"))
    torch.testing.assert_close(module.pose.matrix, objects["module"].pose.matrix)


@pytest.mark.parametrize("duplicate", [stored_again, copy.deepcopy])
def test_a_copy_follows_the_copies_of_its_tensors(release, duplicate):
    scan = pickle.loads((release / "objects.pkl").read_bytes())["geometries"]["astra"]

    def build(shift, P):
        pose = tm.Pose((shift, 0, 0)).inv * tm.Pose((1, shift, 3)).about((1, 2, 3))
        return (pose[0].to("cpu") * tm.from_matrices(P, shape=8))[:2].resampled(4).to("cpu")

    tensors = torch.ones((), requires_grad=True), scan.to_matrices().requires_grad_()
    (shift, P), geometry = duplicate((tensors, build(*tensors)))
    with torch.no_grad():
        shift += 1
        P[:, 0, 3] += 1
    torch.testing.assert_close(geometry.vectors, build(shift, P).vectors)
    assert not torch.allclose(geometry.vectors, build(*tensors).vectors)
