"""Suites that count seconds, each with its peer run beside it. Our times include compiling."""

import math
import signal
import time
import timeit
import traceback
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import cvxpy as cp
import numpy as np
from case import Case
from measure import HEADER, assess, report, report_solved, run, run_table, solve
from scipy import optimize, sparse
from threadpoolctl import threadpool_limits

import dcmodel as dc


def timed(function, *arguments, **options):
    start = time.perf_counter()
    answer = function(*arguments, **options)
    return answer, time.perf_counter() - start


def run_model(settings, name, build, x0):
    outcome = run(Case(name, build, x0, math.nan, math.nan), time_limit=settings.limit(120))
    print(f"{HEADER}\n{outcome}")
    print_value("dcmodel", outcome.value, outcome.seconds)
    report("Certified", "yes" if outcome.verified else "no", "yes", bool(outcome.verified))
    return outcome


def print_value(solver, value, seconds):
    print(f"{solver:20} value {value:<20.13g} in {seconds:.3f} s", flush=True)


def compare_with_bfgs(outcome, value_and_gradient, x0):
    peer, seconds = timed(optimize.minimize, value_and_gradient, x0, jac=True, method="BFGS")
    print_value("SciPy BFGS", peer.fun, seconds)
    excess = (outcome.value - peer.fun) / (1 + abs(peer.fun))
    # The allowance covers the rounding of a sum of thousands of terms, and no more.
    report("Relative excess over BFGS's value", f"{excess:.1e}", "at most 1e-12", excess <= 1e-12)
    ratio = outcome.seconds / seconds
    report("Time over BFGS's", f"{ratio:.1f}", "at most 10", ratio <= 10)


def least_deviations(settings):
    rng = np.random.default_rng(0)
    rows, n = max(40, settings.size(10_000)), 20
    A = rng.standard_normal((rows, n)) * np.geomspace(1, 100, n)
    b = A @ rng.standard_normal(n) + rng.standard_t(2, rows)

    def value_and_gradient(x):
        residual = A @ x - b
        return np.abs(residual).sum(), A.T @ np.sign(residual)

    def linear_program():
        objective = cp.sum(cp.abs(A @ cp.Variable(n) - b))
        return cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL", max_threads=1)

    outcome = run_model(settings, "LeastDeviations", lambda x: dc.sum(abs(A @ x - b)), np.zeros(n))
    compare_with_bfgs(outcome, value_and_gradient, np.zeros(n))
    value, seconds = timed(linear_program)
    print_value("CVXPY with Clarabel", value, seconds)
    ratio = outcome.seconds / seconds
    report("Time over CVXPY's", f"{ratio:.2f}", "below 1", ratio < 1)


def phase_retrieval(settings):
    rng = np.random.default_rng(0)
    n = settings.size(100)
    A, truth = rng.standard_normal((8 * n, n)), rng.standard_normal(n)
    b = (A @ truth) ** 2
    outliers = rng.choice(b.size, b.size // 10, replace=False)
    b[outliers] = 10 * b.mean() * rng.random(outliers.size)
    x0 = truth + 0.5 * rng.standard_normal(n)

    def value_and_gradient(x):
        image = A @ x
        residual = image**2 - b
        return np.abs(residual).sum(), A.T @ (2 * image * np.sign(residual))

    outcome = run_model(settings, "PhaseRetrieval", lambda x: dc.sum(abs((A @ x) ** 2 - b)), x0)
    compare_with_bfgs(outcome, value_and_gradient, x0)


def fits(settings):
    """Dense least deviations and robust phase retrieval, beside SciPy's BFGS and CVXPY."""
    least_deviations(settings)
    print()
    phase_retrieval(settings)


def blobs(count):
    rng = np.random.default_rng(0)
    points = 2 * rng.standard_normal((10, 10))[rng.integers(10, size=count)]
    return points + rng.standard_normal(points.shape)


def kmeans_loss(points):
    def build(x):
        distances = dc.sum_squares(x.reshape((10, 10)) - points[:, None, :], axis=2)
        return dc.sum(dc.min(distances, axis=1))

    return build


def kmeans(settings):
    """Ten centres for 10,000 points in 10 dimensions, beside scikit-learn's Lloyd."""
    try:
        from sklearn.cluster import KMeans
    except ImportError:
        print('Skipped for want of scikit-learn: pip install ".[examples]"')
        return
    points = blobs(max(20, settings.size(10_000)))
    start = points[:10]
    outcome = run_model(settings, "KMeans", kmeans_loss(points), start.ravel())
    # The limit is set anew because scikit-learn brings a thread pool of its own.
    with threadpool_limits(1):
        peer, seconds = timed(KMeans(10, init=start, n_init=1, tol=0).fit, points)
    print_value("scikit-learn Lloyd", peer.inertia_, seconds)
    report("Seconds", f"{outcome.seconds:.1f}", "about 20", None)


def oracle(settings):
    """The oracle of Σ min(|Ax − b|, 2), with a million entries in A, beside NumPy."""
    rng = np.random.default_rng(0)
    rows, n = settings.size(100_000), 1000
    A = sparse.random(rows, n, 0.01, "csr", random_state=rng, data_rvs=rng.standard_normal)
    b, point = rng.standard_normal(rows), rng.standard_normal(n)

    def by_hand(x):
        residual = A @ x - b
        size = np.abs(residual)
        return np.minimum(size, 2).sum(), A.T @ (np.sign(residual) * (size < 2))

    compiled = dc.compile(dc.sum(dc.minimum(abs(A @ dc.Variable(n) - b), 2)))
    for ours, theirs in zip(compiled(point), by_hand(point), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)
    # Taking turns exposes both to the same load on the machine.
    timers = [timeit.Timer(lambda: compiled(point)), timeit.Timer(lambda: by_hand(point))]
    ours, theirs = np.median([[t.timeit(5) / 5 for t in timers] for _ in range(21)], axis=0)
    print(f"{A.nnz} entries: dcmodel {1e3 * ours:.2f} ms a call, NumPy {1e3 * theirs:.2f} ms")
    report("Time over NumPy's", f"{ours / theirs:.2f}", "at most 2", ours <= 2 * theirs)


@contextmanager
def seconds_by_library():
    """Sample the stack each millisecond, which distorts less than tracing every call would."""
    spent, last = Counter(), time.perf_counter()
    cvxpy_folder = str(Path(cp.__file__).parent)

    def sample(number, frame):
        nonlocal last
        library = "other"
        for caller, _ in traceback.walk_stack(frame):
            if caller.f_code.co_name == "_refilled":
                library = "Clarabel"
                break
            if caller.f_code.co_filename.startswith(cvxpy_folder):
                library = "CVXPY"
        # A signal waits for native code to return, so a sample stands for all the time since.
        now = time.perf_counter()
        spent[library] += now - last
        last = now

    previous = signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, 1e-3, 1e-3)
    try:
        yield spent
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def slsqp(case):
    compiled = dc.compile(case.build(dc.Variable(case.n)))
    options = {"ftol": 1e-12, "maxiter": 1000}
    return optimize.minimize(compiled, case.x0, jac=True, method="SLSQP", options=options).fun


def seconds(settings):
    """The time for all of collection A, beside SciPy's SLSQP on our oracle."""
    cases = settings.collection_a()
    peer = {case.name: timed(slsqp, case) for case in cases}
    errors = {case.name: case.error(peer[case.name][0]) for case in cases}
    outcomes = run_table(
        cases,
        f"{'SLSQP error':>13}{'seconds':>9}",
        lambda outcome: f"{errors[outcome.name]:13.1e}{peer[outcome.name][1]:9.2f}",
        time_limit=settings.limit(),
    )
    ours, theirs = sum(o.seconds for o in outcomes), sum(spent for _, spent in peer.values())
    report_solved(outcomes, 1e-6, 25, 25)
    report("Seconds in all", f"{ours:.2f}", "about 6", None)
    solved = sum(error <= 1e-6 for error in errors.values())
    print(f"SLSQP solves {solved} in {theirs:.2f} s. We take {ours / theirs:.1f} times as long.")
    with seconds_by_library() as spent:
        for case in cases:
            solve(case, time_limit=settings.limit())
    shares = ", ".join(f"{name} {part / spent.total():.0%}" for name, part in spent.most_common())
    print(f"Shares of our time, sampled in a second run: {shares}")


def parallel(settings):
    """A multistart of ten seconds or more, with one process and with two."""
    n = 20
    first, second = np.triu_indices(n, 1)

    def build(x):
        points = x.reshape((n, 2))
        gaps = dc.norm(points[first] - points[second], axis=1)
        return 10 * dc.max(abs(points)) ** 2 - 10 * dc.min(gaps)

    case = Case("SpreadPoints", build, np.random.default_rng(0).random(2 * n), math.nan, math.nan)
    wanted, starts = 10 / settings.shrink, 2
    serial, serial_seconds = solve(case, starts=starts, seed=0, n_jobs=1)
    while serial_seconds < wanted:
        starts = 2 * math.ceil(starts * wanted / serial_seconds)
        serial, serial_seconds = solve(case, starts=starts, seed=0, n_jobs=1)
    shared, shared_seconds = solve(case, starts=starts, seed=0, n_jobs=2)
    print(f"{starts} starts. The time for two includes starting the workers.\n{HEADER}  n_jobs")
    print(f"{assess(case, serial, serial_seconds)}{1:8}")
    print(f"{assess(case, shared, shared_seconds)}{2:8}")
    same = np.array_equal(serial.x, shared.x)
    report("Same point", "yes" if same else "no", "yes", same)
    gain = serial_seconds / shared_seconds
    report("Speed-up", f"{gain:.2f}", "at least 1.7", gain >= 1.7)
    gain = serial_seconds / solve(case, starts=starts, seed=0, n_jobs=2)[1]
    report(
        "Speed-up of a later call, whose workers are running",
        f"{gain:.2f}",
        "at least 1.7",
        gain >= 1.7,
    )
