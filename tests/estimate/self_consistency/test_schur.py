import numpy as np
import pytest
import torch
from head_scans import cube
from moving_scans import VIEWS, orbit
from scipy.linalg import block_diag, null_space

import tomomotion as tm
from tomomotion.estimate.self_consistency.frame import Frame
from tomomotion.estimate.self_consistency.motion_model import RigidMotion, flags, parameters
from tomomotion.estimate.self_consistency.schur import Prior, projector, schur_solver


def rigid(beam="cone", **options):
    return RigidMotion(
        Frame(tm.operator(cube(8), orbit(beam)), None, torch.device("cpu")), **options
    )


@pytest.mark.parametrize("beam", ["cone", "parallel"])
@pytest.mark.parametrize("free", [None, ("across", "along", "roll")])
def test_the_solution_is_that_of_the_dense_problem(beam, free):
    model = rigid(beam, free=free)
    jacobian, b = torch.randn(VIEWS, 6, 9).double(), torch.randn(VIEWS, 6).double()
    hessian, jitter = jacobian @ jacobian.mT, 0.2 + torch.rand(6).double()
    prior = Prior(2 * jitter, jitter, 0.2 + torch.rand(6).double())
    found = parameters(schur_solver(model, hessian, prior)(b))

    # The motion is a sum of three parts, each a matrix times unknowns that have a unit prior.
    gauge = model.gauge(model.varies).flatten(0, 1).numpy()
    own = np.diag(np.tile(jitter * model.varies, VIEWS))
    trend = np.kron(model.trend, np.diag(3**0.5 * jitter * model.varies))
    constant = np.tile(np.diag(prior.constant * model.constant), (VIEWS, 1))
    B = np.hstack([own @ null_space(gauge.T @ own), trend - gauge @ gauge.T @ trend, constant])
    normal = B.T @ block_diag(*hessian.numpy()) @ B + np.eye(B.shape[1])
    wanted = B @ np.linalg.solve(normal, B.T @ b.numpy().ravel())
    np.testing.assert_allclose(found.ravel(), wanted, atol=1e-9)


@pytest.mark.parametrize("knots", [None, 5])
def test_the_objects_mean_pose_is_projected_out_and_the_rest_kept(knots):
    model = rigid(knots=knots, constant=())
    project = projector(model, flags(None), flags(()))
    motion = parameters(project(torch.randn(VIEWS, 6).double()))
    pose = model.pose(motion)
    assert motion.std() > 0.1
    assert torch.cat([pose.translation, pose.rotation], 1).mean(0).abs().max() < 1e-9
    torch.testing.assert_close(parameters(project(motion)), motion, atol=1e-3, rtol=0)


def test_the_tangents_are_the_derivatives_of_the_geometry_as_the_object_sees_it():
    model = rigid()
    geometry, rest = model.frame.geometry, parameters(model.rest())
    for tangent, step in zip(model.tangents(geometry, rest), 1e-5 * torch.eye(6), strict=True):
        after, before = ((model.pose(rest + s).inv * geometry).vectors for s in (step, -step))
        torch.testing.assert_close(tangent, (after - before) / 2e-5, atol=1e-5, rtol=0)
