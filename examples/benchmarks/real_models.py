"""Suites on the application models: beside their peers, and at ten times their size."""

import statistics
import time
from contextlib import contextmanager
from unittest.mock import patch

from applications import MODELS
from measure import geometric_mean, load_everything, report, report_count
from scaling import in_fresh_process, peak_megabytes
from threadpoolctl import threadpool_limits

from dcmodel.driver import local_solve

REPEATS = 3
# The size that grows, and its usual value.
SIZES = {
    "lasso": ("p", 1000),
    "powell_50k": ("n", 50_000),
    "rollout": ("T", 200),
    "inventory": ("scenarios", 1000),
}


def chosen(settings, names):
    if not (found := [name for name in names if not settings.only or name in settings.only]):
        raise SystemExit(f"--only matches no model of this suite. Choose from {', '.join(names)}.")
    return found


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


@contextmanager
def audit_clock():
    """A list that gets the seconds of each audit within a solve."""
    seconds, audited = [], local_solve.audited

    def clocked(*arguments):
        refutation, took = timed(audited, *arguments)
        seconds.append(took)
        return refutation

    with patch.object(local_solve, "audited", clocked):
        yield seconds


def side_by_side(build, time_limit):
    """Our result, the peer's value and name, and the median seconds of each. Ours include
    compiling. The two take turns, so that a change in the machine's speed affects both."""
    ours, theirs = [], []
    for _ in range(REPEATS):
        model = build()
        result, seconds = timed(model.problem.solve, model.x0, time_limit=time_limit)
        peer, peer_seconds = timed(model.peer)
        ours.append(seconds)
        theirs.append(peer_seconds)
    assert model.violation(result.x) <= 1e-6 or not result.success
    return result, model.value(result.x), *peer, statistics.median(ours), statistics.median(theirs)


def applications(settings):
    """Nineteen application models, each beside the method that its user would run instead."""
    print(f"{'model':17}{'n':>6}  {'status':12}{'excess':>8}{'seconds':>9}{'peer':>8}{'ratio':>7}")
    certified, close, times, audits = [], [], [], []
    for name in chosen(settings, MODELS):
        with audit_clock() as seconds:
            result, value, best, peer, ours, theirs = side_by_side(MODELS[name], settings.limit(30))
        audits.append(sum(seconds) / REPEATS)
        excess = (value - best) / abs(best)
        certified.append(result.success and result.certificate.verify())
        close.append(excess <= 0.01)
        times.append((ours, theirs))
        print(
            f"{name:17}{len(result.x):6}  {result.status:12}{excess:+8.2%}{ours:9.2f}{theirs:8.3f}"
            f"{ours / theirs:7.1f}  {peer}",
            flush=True,
        )
    whole = len(times) == len(MODELS)
    report_count("Certified", certified, len(MODELS), len(MODELS))
    report_count("Within 1% of the peer's value, or better", close, len(MODELS), len(MODELS))
    mean = geometric_mean([ours / theirs for ours, theirs in times])
    report(
        "Time over the peer's, geometric mean",
        f"{mean:.1f}",
        "at most 2.5",
        mean <= 2.5 if whole else None,
    )
    worst = max(ours / theirs for ours, theirs in times)
    report("The largest such ratio", f"{worst:.0f}", "at most 15", worst <= 15 if whole else None)
    ours, theirs = map(sum, zip(*times, strict=True))
    figure = f"{ours / theirs:.1f}, {ours:.1f} s against {theirs:.1f} s"
    report(
        "Time over the peers', in all", figure, "at most 3", ours <= 3 * theirs if whole else None
    )
    share = sum(audits) / ours
    most = max(audit / pair[0] for audit, pair in zip(audits, times, strict=True))
    figure = f"{share:.1%} in all, and at most {most:.1%}"
    report("The audit's share of our time", figure, "a tenth", share <= 0.1 if whole else None)


def solve_measured(model, time_limit):
    """The status, the seconds, and the megabytes that the solve added to the peak."""
    load_everything()
    before = peak_megabytes()
    with threadpool_limits(1):
        result, seconds = timed(model.problem.solve, model.x0, time_limit=time_limit)
    return str(result.status), seconds, peak_megabytes() - before


def measure_model(name, size, time_limit):
    return solve_measured(MODELS[name](**{SIZES[name][0]: size}), time_limit)


def growth(settings):
    """Four of those models with ten times the columns, rows, steps or scenarios."""
    for name in chosen(settings, SIZES):
        key, size = SIZES[name][0], settings.size(SIZES[name][1])
        rows = [in_fresh_process(measure_model, name, k * size, settings.limit()) for k in (1, 10)]
        for k, (status, seconds, added) in zip((1, 10), rows, strict=True):
            print(f"{name:12}{f'{key}={k * size}':17}{status:12}{seconds:7.2f} s{added:7.0f} MB")
        slower, larger = rows[1][1] / rows[0][1], rows[1][2] / max(rows[0][2], 1)
        met = rows[1][0] == "stationary" and max(slower, larger) <= 15
        figure = f"{slower:.1f} times the time and {larger:.1f} times the added memory"
        report(name, figure, "certified, at most 15", met)
