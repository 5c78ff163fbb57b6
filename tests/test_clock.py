"""Wherever the deadline falls between two evaluations, the solve ends with its best point."""

import itertools

import numpy as np
import pytest
from support import assert_failed, minimise

import dcmodel as dc
from dcmodel import clock
from dcmodel.backends.cvxpy_clarabel import Backend


@pytest.mark.parametrize(
    "stop, status", [(clock.OutOfTime, "time_limit"), (KeyboardInterrupt, "interrupted")]
)
def test_a_stop_at_any_check_keeps_the_best_point(stop, status, monkeypatch):
    x = dc.Variable(3)

    def loss(x):
        return np.sum(np.minimum(abs(x * x[::-1] - [1, 2, 9]), 4)) + np.sum(x**2) / 10

    real = clock.check
    for moment in (int(1.7**k) for k in itertools.count()):
        calls = itertools.count()

        def check(calls=calls, moment=moment):
            if next(calls) == moment:
                raise stop

        monkeypatch.setattr(clock, "check", real)
        problem = dc.Problem(dc.Minimize(loss(x)))
        problem.check([1.0, 2.0, 3.0])  # It compiles, and before that there is no point to keep.
        monkeypatch.setattr(clock, "check", check)
        if (result := problem.solve([1.0, 2.0, 3.0])).success:
            break
        assert_failed(result, status)
        assert result.value == min(record.value for record in result.history)
        assert result.value == pytest.approx(loss(result.x)) and result.model is not None
    assert moment > 3


@pytest.mark.parametrize(
    "stop, status", [(clock.OutOfTime, "time_limit"), (KeyboardInterrupt, "interrupted")]
)
def test_a_stop_while_the_start_is_projected_reports_its_violation(stop, status, monkeypatch):
    def solve(*_):
        raise stop

    monkeypatch.setattr(Backend, "solve", solve)
    x = dc.Variable(2)
    result = minimise(dc.norm(x, 1), [1, 1], [dc.sum(x) >= 5])
    assert_failed(result, status)
    assert (result.value, result.violation) == (2, 3)
