"""The convex part is convex and the concave part concave, with kinks inside any kink."""

import numpy as np
import pytest
from support import minimise

import dcmodel as dc

MIXING = np.random.default_rng(0).normal(size=(9, 4))
OUTER = {
    "abs": lambda u: dc.sum(abs(u)),
    "max": dc.max,
    "min": dc.min,
    "norm": dc.norm,
    "largest magnitude": lambda u: dc.norm(u, np.inf),
    "sum_largest": lambda u: dc.sum_largest(u, 3),
    "median": dc.median,
    "sort": lambda u: dc.sort(u)[1:6] @ np.cos(np.arange(5)),
    "cummax": lambda u: dc.sum(dc.cummax(u)),
    "interp": lambda u: dc.sum(dc.interp(u, [-2, -1, 0, 1, 3], [1, -1, 0, 2, 1])),
    "lambda_max": lambda u: dc.lambda_max(u.reshape(3, 3)),
    "lambda_min": lambda u: dc.lambda_min(u.reshape(3, 3)),
    "lambda_sum_largest": lambda u: dc.lambda_sum_largest(u.reshape(3, 3), 2),
    "sigma_max": lambda u: dc.sigma_max(u[:6].reshape(2, 3)),
    "nuclear": lambda u: dc.norm(u.reshape(3, 3), "nuc"),
    "least singular value": lambda u: dc.norm(u.reshape(3, 3), -2),
}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", OUTER)
def test_parts_bend_one_way(name, sign):
    x = dc.Variable(2)
    inner = dc.hstack([abs(x) - 1, dc.minimum(x[0], abs(x[1] - 1)), dc.norm(x - 1)])
    model = minimise(sign * OUTER[name](MIXING @ inner), [0.5, 2], max_evaluations=1).model
    for a, b in 3 * np.random.default_rng(1).normal(size=(40, 2, 2)):
        for part, up in ((model.convex, 1), (model.concave, -1)):
            assert up * (part(a) + part(b) - 2 * part((a + b) / 2)) >= -1e-9
