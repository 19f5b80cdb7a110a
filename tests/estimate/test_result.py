import dataclasses
import pickle

import numpy as np
import pytest
import torch

import tomomotion as tm
from tomomotion.estimate.result import make_fit, status_codes

FAILURES = {
    tm.Status.STOPPED: False,
    tm.Status.OUTLIER: torch.tensor([False, True, False, False]),
    tm.Status.UNSETTLED: torch.tensor([False, True, True, False]),
}


def example(like=None, **fields):
    shifts = torch.randn(4, 3, dtype=torch.float64)
    geometry = tm.cone_vec(
        shape=(6, 8), src_pos=shifts - 50, det_pos=(0, 30, 0), det_v=(1, 0, 0), det_u=(0, 0, 1)
    )
    return make_fit(
        like,
        pose=tm.Pose(shifts, shifts / 10, center=(1, 2, 3)),
        geometry=geometry,
        score=torch.tensor([0.99, 0.4, 0.9, 0.98]),
        status=status_codes(FAILURES),
        history=[3.0, 2.0],
        **fields,
    )


@pytest.mark.parametrize("like", [np.zeros(1), torch.zeros(1)])
def test_the_status_is_the_first_reason_that_applies(like):
    fit = example(like)
    assert fit.status.tolist() == ["converged", "outlier", "unsettled", "converged"]
    assert all(isinstance(each, tm.Status) and each.advice for each in fit.status)
    for converged in ("converged", tm.Status.CONVERGED):
        assert (fit.status == converged).tolist() == fit.converged.tolist()
    assert pickle.loads(pickle.dumps(fit)).status.tolist() == fit.status.tolist()


def test_the_status_follows_converged_in_a_fit_that_was_made_by_hand():
    fit, flags = example(), np.array([False, True, False, True])
    changed = dataclasses.replace(fit, converged=flags)
    assert changed.status.tolist() == ["unknown", "converged", "unsettled", "converged"]
    built = tm.Fit(fit.pose, fit.geometry, fit.score, flags, [], None)
    assert built.status.tolist() == ["unknown", "converged", "unknown", "converged"]
