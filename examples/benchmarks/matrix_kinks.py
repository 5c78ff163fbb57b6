"""Problems whose kinks are eigenvalues or singular values.

The best values of the convex ones are those of the full semidefinite program.
"""

import time
from itertools import combinations

import cvxpy as cp
import numpy as np
from case import Case
from measure import report, report_count, run, run_table

import dcmodel as dc


def incidence(nodes, density):
    """Of a path with random chords."""
    rng, unit = np.random.default_rng(nodes), np.eye(nodes)
    pairs = combinations(range(nodes), 2)
    return np.array([unit[i] - unit[j] for i, j in pairs if j == i + 1 or rng.random() < density])


def lovasz(name, nodes, edges, best):
    numbers = np.zeros((nodes, nodes), dtype=int)
    numbers[tuple(np.transpose(edges))] = 1 + np.arange(len(edges))
    start = 0.1 * np.random.default_rng(0).standard_normal(len(edges))

    def build(x):
        return dc.lambda_max(1 + dc.hstack([0, x])[numbers + numbers.T])

    return Case(name, build, start, np.nan, best)


def cut_bound(module, laplacian, shift):
    shifted = laplacian + (cp if module is cp else np).diag(shift - module.mean(shift))
    return len(laplacian) / 4 * module.lambda_max(shifted)


def max_cut(nodes, best):
    B = incidence(nodes, 0.2)
    return Case(
        f"maxcut{nodes}", lambda x: cut_bound(dc, B.T @ B, x), np.zeros(nodes), np.nan, best
    )


def mixing():
    """The fastest averaging on a graph."""
    B = incidence(20, 0.12)

    def build(weights):
        return dc.sigma_max(np.eye(20) - 1 / 20 - B.T @ np.diag(weights) @ B)

    return Case("mixing", build, np.full(len(B), 0.1), np.nan, 0.76878210788)


def similarity():
    """The diagonal scaling with the least norm, which is not convex as it is written."""
    rng = np.random.default_rng(0)
    units = rng.standard_normal(20)
    A = rng.standard_normal((20, 20)) * np.exp(units[:, None] - units)

    def build(x):
        return dc.sigma_max(A * dc.exp(x[:, None] - x))

    return Case("similarity", build, np.zeros(20), np.nan, 7.4952433058)


def completion():
    """The nuclear less the Frobenius norm. The best value is that of the planted matrix."""
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((12, 2)) @ rng.standard_normal((2, 12))
    missing = rng.random((12, 12)) < 0.3
    numbers = np.cumsum(missing).reshape(12, 12) * missing

    def build(x):
        X = truth * ~missing + dc.hstack([0, x])[numbers]
        return dc.norm(X, "nuc") - dc.norm(X)

    best = np.linalg.norm(truth, "nuc") - np.linalg.norm(truth)
    return Case("completion", build, np.zeros(missing.sum()), np.nan, best)


def fixed_trace(order=5):
    """The roots of a polynomial add up to -order, so the best abscissa is -1."""

    def build(x):
        return dc.spectral_abscissa(dc.vstack([np.eye(order)[1:], -dc.hstack([x, order])]))

    return Case("fixed_trace", build, 0.3 + 0.1 * np.arange(order - 1), np.nan, -1.0)


def kink_cases():
    pairs = list(combinations(range(5), 2))
    petersen = [(i, j) for i, j in combinations(range(10), 2) if not {*pairs[i]} & {*pairs[j]}]
    return [
        lovasz("pentagon", 5, [(i, (i + 1) % 5) for i in range(5)], 5**0.5),
        lovasz("petersen", 10, petersen, 4.0),
        max_cut(50, 215.251512431),
        mixing(),
        similarity(),
        completion(),
    ]


def matrices(settings):
    """Eigenvalue and singular-value kinks, and a spectral abscissa."""
    outcomes = run_table(
        settings.select([*kink_cases(), fixed_trace()]), time_limit=settings.limit()
    )
    kinks = [outcome for outcome in outcomes if outcome.name != "fixed_trace"]
    flags = [o.verified and o.error <= 1e-6 and o.evaluations <= 30 for o in kinks]
    report_count("Certified to 1e-6 in 30 evaluations", flags, 6, 6)


def large_cut(settings):
    """The bound on the largest cut of a graph, beside CVXPY's full semidefinite program."""
    nodes = settings.size(150)
    for solver in ("CLARABEL", "SCS"):
        B, began = incidence(nodes, 0.2), time.perf_counter()
        full = cp.Problem(cp.Minimize(cut_bound(cp, B.T @ B, cp.Variable(nodes))))
        full.solve(solver=solver, **({"eps": 1e-7} if solver == "SCS" else {}))
        seconds, ours = time.perf_counter() - began, run(max_cut(nodes, full.value))
        print(f"{ours}\n{solver}: {full.status} at {full.value:.9g} in {seconds:.1f} s")
        report(
            "Certified at its value",
            f"{ours.error:.1e}",
            "1e-6",
            ours.verified and ours.error <= 1e-6,
        )
