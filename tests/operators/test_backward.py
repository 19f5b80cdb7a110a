"""``backward="transpose"``: ASTRA's pair stands in for its own transposes, as in tomosipo."""

import pickle

import pytest
import torch
from operator_scenes import motion, noise, scene
from torch.testing import assert_close

import tomomotion as tm

POSE = tm.Pose(*motion())


def pulled_back(function, shape, weights, pose=POSE):
    data = noise(shape).requires_grad_()
    return torch.autograd.grad(function(data, pose=pose), data, weights)[0]


@pytest.mark.parametrize("moves", [False, True])
def test_each_direction_is_the_gradient_of_the_other(moves):
    A = tm.operator(*scene(), backward="transpose")
    pose = tm.Pose(*(each.requires_grad_(moves) for each in motion()))
    x, y = noise(A.domain_shape, 1), noise(A.range_shape, 2)
    assert not torch.allclose(A.T(y, pose=POSE), A.adjoint(y, pose=POSE), rtol=1e-2)
    assert_close(pulled_back(A, x.shape, y, pose), A.T(y, pose=POSE))
    assert_close(pulled_back(A.T, y.shape, x, pose), A(x, pose=POSE))
    assert_close(pulled_back(A.adjoint, y.shape, x, pose), A(x, pose=POSE))


def test_the_gradient_in_the_pose_stays_exact():
    def gradient(backward):
        A = tm.operator(*scene(), backward=backward)
        leaves = [each.requires_grad_() for each in (noise(A.domain_shape), *motion())]
        return torch.autograd.grad(A(leaves[0], pose=tm.Pose(*leaves[1:])).sum(), leaves)[1:]

    assert_close(gradient("transpose"), gradient("adjoint"))


def test_a_matched_model_keeps_its_own_transpose():
    A = tm.operator(*scene(), model="joseph", backward="transpose")
    y = noise(A.range_shape, 2)
    assert_close(pulled_back(A, A.domain_shape, y), A.adjoint(y, pose=POSE))


def test_it_holds_for_the_compiler():
    A = tm.operator(*scene(), backward="transpose")
    compiled = torch.compile(lambda x, pose: A(x, pose=pose), fullgraph=True, backend="aot_eager")
    y = noise(A.range_shape, 2)
    assert_close(pulled_back(compiled, A.domain_shape, y), A.T(y, pose=POSE))


def test_copies_keep_the_choice():
    A = tm.operator(*scene(), backward="transpose")
    copies = tm.operator(A), A.to("cpu"), pickle.loads(pickle.dumps(A))
    assert [each.backward for each in copies] == ["transpose"] * 3
    assert tm.operator(A, backward="adjoint").backward == "adjoint"


@pytest.mark.parametrize("wrong", ["A.T", True, ["adjoint"]])
def test_other_choices_are_refused(wrong):
    with pytest.raises(ValueError, match="backward must be 'adjoint' or 'transpose'"):
        tm.operator(*scene(), backward=wrong)
