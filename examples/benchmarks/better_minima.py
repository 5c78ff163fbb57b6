"""Suites on the quality of minima: hops beside starts, and beside special-purpose heuristics."""

import statistics

import numpy as np
from applications import MODELS
from applications.common import iterate
from collection_c import collection_c
from measure import report, report_certificates, report_count, report_solved, run_table
from real_models import timed
from sklearn.cluster import KMeans, kmeans_plusplus
from sklearn.linear_model import RANSACRegressor
from speed import blobs, kmeans_loss

import dcmodel as dc

INSTANCES, HOPS, HOPS_ON_C = 8, 15, 2
BEST_KMEANS = 99_729


def hops_and_starts(f, x0, hops):
    """The result of hops, and the best value that starts reach in the same time."""
    problem = dc.Problem(dc.Minimize(f))
    result, seconds = timed(problem.solve, x0, hops=hops)
    return result, seconds, problem.solve(x0, starts=1000, time_limit=seconds).value


def compare(label, instances, tolerance):
    """Each instance is an objective, a start and the peer's value."""
    print(f"{label}\n{'seed':>4}{'one solve':>11}{'hops':>9}{'starts':>9}{'seconds':>9}  status")
    close = []
    for seed, (f, x0, peer) in enumerate(instances):
        single = dc.Problem(dc.Minimize(f)).solve(x0).value
        result, seconds, by_starts = hops_and_starts(f, x0, HOPS)
        one, ours, theirs = (value / peer - 1 for value in (single, result.value, by_starts))
        print(f"{seed:4}{one:+11.2%}{ours:+9.2%}{theirs:+9.2%}{seconds:9.1f}  {result.status}")
        close.append(result.success and ours <= tolerance)
    report_count(f"Certified within {tolerance:.2%} of the peer", close, INSTANCES, INSTANCES)


def clusters(seed, count, medians):
    """Ten clusters of uneven sizes in the plane. The start has every centre in one corner."""
    rng = np.random.default_rng(seed)
    members = rng.choice(10, count, p=rng.dirichlet(np.full(10, 4.0)))
    X = rng.uniform(0, 30, (10, 2))[members] + rng.normal(size=(count, 2))

    def table(C):
        offsets = X[:, None] - C.reshape(10, 2)
        return np.sum(abs(offsets) if medians else offsets**2, axis=2)

    def loss(C):
        return np.sum(np.min(table(C), axis=1))

    def alternate(C):
        own = table(C).argmin(axis=1)
        return np.array([np.median(X[own == j], 0) if j in own else C[j] for j in range(10)])

    if medians:
        seeds = (kmeans_plusplus(X, 10, random_state=k)[0] for k in range(10))
        peer = min(loss(iterate(alternate, C, loss)) for C in seeds)
    else:
        peer = KMeans(10, n_init=10, tol=0, random_state=0).fit(X).inertia_
    return loss(dc.Variable((10, 2))), X[np.argsort(X.sum(axis=1))[:10]], peer


def rival_plane(seed, count):
    """The rival's 30% of the rows lie far out, where they drag the least-squares fit along."""
    rng, rivals = np.random.default_rng(seed), 3 * count // 10
    A = np.column_stack([np.ones(count), rng.normal(size=(count, 5))])
    A[:rivals, 1:] *= 4
    truth, other = 3 * rng.normal(size=(2, 6))
    b = np.append(A[:rivals] @ other, A[rivals:] @ truth) + 0.1 * rng.normal(size=count)
    f = dc.sum(dc.minimum(abs(A @ dc.Variable(6) - b), 0.5))
    fit = RANSACRegressor(residual_threshold=0.5, max_trials=1000, random_state=0)
    fit = fit.fit(A[:, 1:], b).estimator_
    peer = dc.Problem(dc.Minimize(f)).solve(np.append(fit.intercept_, fit.coef_)).value
    return f, np.linalg.lstsq(A, b)[0], peer


def hops(settings):
    """Hops on k-means, k-medians and a capped fit, beside starts at equal time."""
    points = blobs(max(20, settings.size(10_000)))
    f = kmeans_loss(points)(dc.Variable((10, 10)))
    result, seconds, by_starts = hops_and_starts(f, points[:10], HOPS)
    figure = f"{result.value:,.0f}, {result.status}, in {seconds:.1f} s; starts: {by_starts:,.0f}"
    met = result.success and abs(result.value / BEST_KMEANS - 1) <= 1e-4
    report(
        "The k-means benchmark", figure, f"{BEST_KMEANS:,}", met if settings.shrink == 1 else None
    )
    seeds, count = range(max(INSTANCES // settings.shrink, 1)), max(60, settings.size(600))
    compare(
        "k-means, over the best of ten k-means++", (clusters(s, count, False) for s in seeds), 5e-3
    )
    compare("k-medians, over alternating medians", (clusters(s, count, True) for s in seeds), 5e-3)
    compare("Capped fit, over RANSAC and a solve", (rival_plane(s, count) for s in seeds), 1e-4)


def hops_on_c(settings):
    """Global minima of collection C, by hops."""
    outcomes = run_table(
        settings.select(collection_c()), hops=HOPS_ON_C, time_limit=settings.limit()
    )
    report_solved(outcomes, 1e-6, 30, 30)
    report_certificates(outcomes)


def other_seeds(settings):
    """One default solve of three applications, on five other draws of their data."""
    for name in ("weber", "value_at_risk", "cardinality"):
        excess = []
        for seed in range(1, 1 + max(5 // settings.shrink, 1)):
            model = MODELS[name](seed=seed)
            result, peer = model.problem.solve(model.x0), model.peer()[0]
            excess.append((result.value - peer) / abs(peer))
        mean, each = statistics.mean(excess), ", ".join(f"{e:+.1%}" for e in excess)
        report(name, f"{mean:+.1%} over the peer on average: {each}", "at most 1%", mean <= 0.01)
