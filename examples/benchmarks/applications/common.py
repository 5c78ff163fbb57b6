"""What the application models share: their record, and the peers' solvers."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

import dcmodel as dc


@dataclass
class Application:
    """`value` and `violation` are plain NumPy on the flat point. `peer()` starts from the same
    `x0`, and returns its value and its name."""

    name: str
    problem: dc.Problem
    x0: np.ndarray
    peer: Callable[[], tuple[float, str]]
    value: Callable[[np.ndarray], float]
    violation: Callable[[np.ndarray], float]


MODELS: dict[str, Callable[[], Application]] = {}


def model(function):
    MODELS[function.__name__] = function
    return function


def case(name, f, x0, value, run, description, constraints=(), violation=None):
    def peer():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            x = np.ravel(run())
        note = f" (violation {violation(x):.0e})" if violation else ""
        return float(value(x)), description + note

    problem = dc.Problem(dc.Minimize(f), list(constraints))
    return Application(name, problem, np.ravel(x0), peer, value, violation or (lambda x: 0.0))


def iterate(step, x, value, most=100, tolerance=1e-10):
    """Repeat a descent map until the value stops falling."""
    best = value(np.ravel(x))
    for _ in range(most):
        new = step(x)
        now = value(np.ravel(new))
        if now < best:
            x = new
        if not now < best - tolerance * abs(best):
            break
        best = now
    return x


def lbfgs(both, x0, bounds=None, most=5000):
    options = {"maxiter": most, "maxfun": 2 * most, "ftol": 1e-12, "gtol": 1e-9}
    return minimize(both, x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x


def slsqp(both, x0, constraints, bounds=None, most=1000, ftol=1e-11):
    constraints = [{"type": kind, "fun": f, "jac": j} for kind, f, j in constraints]
    options = {"maxiter": most, "ftol": ftol}
    return minimize(
        both, x0, jac=True, method="SLSQP", bounds=bounds, constraints=constraints, options=options
    ).x


def standard(X):
    return (X - X.mean(0)) / X.std(0)


def budget(n):
    return ("eq", lambda z: z[:n].sum() - 1, lambda z: 1.0 * (np.arange(len(z)) < n))


def off_simplex(w):
    return max(abs(w.sum() - 1), -w.min())
