"""The checks that all modules share."""

import math

import numpy as np
import pytest
import torch

from tomomotion import _checks


def test_good_values_come_back_as_plain_python():
    assert type(_checks.integer(np.int8(0), "n", least=0)) is int
    assert type(_checks.number(np.float32(0), "x")) is float
    assert _checks.number(math.inf, "x", most=math.inf) == math.inf
    assert _checks.same_device(a=[1], b=torch.zeros(1)) == torch.device("cpu")
    assert (_checks.steps(a=1, b=4), _checks.steps(5, a=1)) == (4, 5)


@pytest.mark.parametrize(
    ("check", "error", "words"),
    [
        (lambda: _checks.integer(True, "n"), TypeError, "n must be an integer"),
        (lambda: _checks.integer(0, "n"), ValueError, "n must be at least 1"),
        (lambda: _checks.number("1", "x"), TypeError, "x must be a number"),
        (lambda: _checks.number(math.nan, "x"), ValueError, "finite"),
        (lambda: _checks.number(math.inf, "x"), ValueError, "finite"),
        (lambda: _checks.number(0, "x", positive=True), ValueError, "above 0"),
        (lambda: _checks.number(2, "x", most=1), ValueError, "at most 1"),
        (lambda: _checks.same_device(a=torch.ones(1), b=torch.device("meta")), ValueError, "meta"),
        (lambda: _checks.steps(a=2, b=3), ValueError, "a has 2 steps, b has 3"),
        (lambda: _checks.steps(1, a=2), ValueError, "a has 2 steps, but the scan has 1"),
    ],
)
def test_bad_values_are_named(check, error, words):
    with pytest.raises(error, match=words):
        check()
