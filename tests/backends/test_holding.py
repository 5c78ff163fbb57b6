"""Programs in which most variables rest on a bound or a kink, against CVXPY on the whole."""

import cvxpy as cp
import numpy as np
import pytest
from support import assert_certified, minimise

import dcmodel as dc
from dcmodel.backends.cvxpy_clarabel import Backend

SIZE = 400
PENALTIES = {
    "lasso": lambda m, x: (20 * m.sum(m.abs(x)), []),
    "signs": lambda m, x: (10 * m.sum(x), [x >= 0]),
    "box": lambda m, x: (m.sum_squares(x) + 10 * m.sum(x), [x >= 0, x <= 0.5]),
    "uneven": lambda m, x: (m.sum(m.maximum(30 * x, -15 * x)), [x[:5] == 0.1]),
    "simplex": lambda m, x: (m.sum_squares(x), [x >= 0, m.sum(x) == 3]),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_only_the_undecided_variables_reach_clarabel(name, monkeypatch):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(60, SIZE))
    b = A[:, -6:] @ [1, -2, 3, 1, 2, -1] + rng.normal(size=60) / 10
    sizes, solve = [], Backend.solve
    monkeypatch.setattr(
        Backend, "solve", lambda s, qp, *a: sizes.append(len(qp.q)) or solve(s, qp, *a)
    )

    def model(m):
        x = m.Variable(SIZE)
        penalty, constraints = PENALTIES[name](m, x)
        return m.sum_squares(A @ x - b) / 2 + penalty, constraints

    f, constraints = model(dc)
    start = 3.0 * (np.arange(SIZE) == 0) * (name == "simplex")
    result = minimise(f, start, constraints, warm_up=False)
    assert_certified(result)
    f, theirs = model(cp)
    assert result.value == pytest.approx(cp.Problem(cp.Minimize(f), theirs).solve("CLARABEL"))
    for ours, reference in zip(constraints, theirs, strict=True):
        np.testing.assert_allclose(ours.dual_value, reference.dual_value, atol=1e-2)
    assert np.median(sizes) < SIZE
