"""Ctrl-C in the middle of one large subproblem."""

import signal

import clarabel
import numpy as np

import dcmodel as dc


def test_ctrl_c_ends_a_large_subproblem_at_its_next_iteration(monkeypatch):
    real, statuses = clarabel.DefaultSolver, []

    class Pressed:
        """Clarabel, with the signal arriving just as it starts."""

        def __init__(self, *data):
            self._solver = real(*data)
            self.set_termination_callback = self._solver.set_termination_callback

        def solve(self):
            signal.raise_signal(signal.SIGINT)
            answer = self._solver.solve()
            statuses.append(str(answer.status))
            return answer

    monkeypatch.setattr(clarabel, "DefaultSolver", Pressed)
    b, x = np.random.default_rng(0).normal(size=2000), dc.Variable(2000)
    problem = dc.Problem(dc.Minimize(dc.norm(dc.diff(x), 1) + dc.sum_squares(x - b)))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = problem.solve()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert statuses == ["CallbackTerminated"]
    assert result.status == "interrupted"
    assert np.isclose(result.value, b @ b)
