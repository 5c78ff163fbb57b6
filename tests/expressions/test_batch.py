"""Many points at once give the values that each gives alone."""

import numpy as np
import pytest
import scipy.sparse as sp

import dcmodel as dc
from dcmodel.expressions.batch import Batch
from dcmodel.expressions.leaves import key_of

DATA = np.random.default_rng(0).normal(size=(2, 4, 4))
SPARSE = sp.csr_array(np.triu(DATA[0]))
LEVEL = dc.Parameter(4, value=[1, 2, 3, 5])
FORMULAS = {
    "broadcast": lambda x, X: x * X - x[0] + LEVEL[:, None],
    "indices": lambda x, X: dc.stack([X, X.T])[[0, 1], :, [1, 2]] + X[..., ::-1][0],
    "joined": lambda x, X: dc.hstack([x, 1, X.ravel(), np.zeros(0)]),
    "left data": lambda x, X: DATA[0, 0] @ X + DATA[0] @ x + (DATA[1] @ X)[1] + DATA[0, 1] @ x,
    "right data": lambda x, X: X @ DATA[0] + x @ DATA[1] + X @ DATA[0, 0] + x @ DATA[0, 0],
    "sparse": lambda x, X: SPARSE @ X + X @ SPARSE + SPARSE @ x + x @ SPARSE,
    "both move": lambda x, X: X @ X + x @ X + X @ x + x @ x,
    "stacks": lambda x, X: DATA @ X + X @ DATA + (DATA @ x + x @ DATA + (X * DATA) @ x)[:, None],
    "stack by data": lambda x, X: DATA[0] @ (X * DATA) + (X * DATA) @ DATA[1],
    "reductions": lambda x, X: dc.max(X, axis=0) + dc.quantile(X, 0.4, 1) + dc.logsumexp(X),
    "selections": lambda x, X: dc.sort(X, 0)[1:] + dc.interp(x, [-1, 0, 1], [2, 0, 1]),
    "a table that moves": lambda x, X: dc.interp(X, LEVEL, x) + dc.interp(LEVEL, LEVEL + x / 9, x),
    "conditions": lambda x, X: dc.where(~(X > 0) | (x < -1), X, x),
    "matrices": lambda x, X: np.linalg.solve(X, DATA[0]) + dc.lambda_max(X) + np.linalg.inv(X),
    "external": lambda x, X: dc.external(lambda v: (v @ v, 2 * v), X @ x),
    "constant": lambda x, X: 2 * LEVEL,
}


@pytest.mark.parametrize("name", FORMULAS)
def test_batch(name):
    x, X = dc.Variable(4), dc.Variable((4, 4))
    formula, points = FORMULAS[name](x, X), np.random.default_rng(1).normal(size=(4, 20))
    batch = Batch(formula, [x, X], {key_of(LEVEL): LEVEL.value})
    for point, plain, disturbed in zip(points, batch(points), batch(points, True), strict=True):
        x.value, X.value = point[:4], point[4:].reshape(4, 4)
        np.testing.assert_allclose(plain, np.ravel(formula.value), rtol=1e-12)
        np.testing.assert_allclose(disturbed, plain, rtol=1e-9)
