"""Suites on large models. Each solve has a fresh process, so that its peak memory is its own."""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import peers
from collection_b import collection_b
from measure import (
    HEADER,
    assess,
    load_everything,
    print_totals,
    report,
    report_certificates,
    report_count,
    report_solved,
    solve,
)
from threadpoolctl import threadpool_limits

import dcmodel as dc

MEMORY_CAP = 4 * 10**9
DENSE = "GenMXHILB"


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes():
    if sys.platform == "linux":
        # Here getrusage would report the parent's peak, which a child inherits.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024e-6
    import resource  # Absent on Windows, where the other suites still run.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1e-6


def measure_case(name, n, time_limit):
    """The outcome, the megabytes that the solve added to the peak, and that peak."""
    case = next(case for case in collection_b(n) if case.name == name)
    load_everything()
    before = peak_megabytes()
    with threadpool_limits(1):
        result, seconds = solve(case, time_limit=time_limit)
        peak = peak_megabytes()
        return assess(case, result, seconds), peak - before, peak


def run_size(settings, n, wanted, usual_limit):
    cases = [case for case in collection_b(settings.size(n)) if wanted(case.name)]
    print(f"{HEADER}{'added MB':>10}{'peak MB':>9}")
    rows = []
    for case in settings.select(cases):
        row = in_fresh_process(measure_case, case.name, case.n, settings.limit(usual_limit))
        print("{}{:10.1f}{:9.0f}".format(*row), flush=True)
        rows.append(row)
    outcomes, added, peaks = zip(*rows, strict=True)
    print_totals(outcomes)
    return outcomes, added, peaks


def thousand(settings):
    """Collection B with 1,000 variables."""
    outcomes, _, _ = run_size(settings, 1000, lambda name: True, 60)
    peers.print_solved(peers.load(settings.data, "B"), outcomes)
    report_count("Stationary", [o.status == "stationary" for o in outcomes], 10, 10)
    report_solved(outcomes, 1e-6, 9, 10)
    report("Seconds in all", f"{sum(o.seconds for o in outcomes):.1f}", "about 10", None)
    report_certificates(outcomes)


def ten_thousand(settings):
    """The nine sparse problems of B with 10,000 variables, against 1,000."""
    small, small_added, _ = run_size(settings, 1000, lambda name: name != DENSE, 60)
    large, large_added, _ = run_size(settings, 10_000, lambda name: name != DENSE, 300)
    report_solved(large, 1e-6, 8, 9)
    growth = sum(o.seconds for o in large) / sum(o.seconds for o in small)
    report("Growth in total time", f"{growth:.1f}", "at most 15", growth <= 15)
    if sum(small_added) > 0:
        growth = sum(large_added) / sum(small_added)
        report("Growth in total added memory", f"{growth:.1f}", "at most 15", growth <= 15)
    report_certificates(large)


def hundred_thousand(settings):
    """Chained LQ and Chained CB3 I with 100,000 variables."""
    names = ("ChainedLQ", "ChainedCB3I")
    outcomes, _, peaks = run_size(settings, 100_000, names.__contains__, 300)
    report_solved(outcomes, 1e-6, 2, 2)
    longest = max(outcome.seconds for outcome in outcomes)
    report("Most seconds", f"{longest:.1f}", "at most 300", longest <= 300)
    report("Largest peak in MB", f"{max(peaks):.0f}", "at most 4000", max(peaks) <= 4000)
    report_certificates(outcomes)


def attempt_broadcast(against_data):
    """Whether dcmodel refuses the model, with the message, the seconds and the added megabytes."""
    import resource

    load_everything()
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    before, start = peak_megabytes(), time.perf_counter()
    try:
        x = dc.Variable(100_000, name="x")
        other = np.arange(100_000.0) if against_data else x
        dc.Problem(dc.Minimize(dc.sum(abs(x[:, None] - other)))).solve(time_limit=10)
        refused, message = False, "The model was accepted."
    except (dc.Error, MemoryError) as error:
        refused, message = isinstance(error, dc.Error), f"{type(error).__name__}: {error}"
    return refused, message, time.perf_counter() - start, peak_megabytes() - before


def refusal(settings):
    """An accidental 100,000 × 100,000 broadcast, under a 4 GB cap on memory."""
    for label, against_data in (("x[:, None] - data", True), ("x[:, None] - x", False)):
        refused, message, seconds, added = in_fresh_process(attempt_broadcast, against_data)
        print(message)
        report(
            label,
            f"{'refused' if refused else 'not refused'} in {seconds:.3f} s and {added:.1f} MB",
            "refused within a second and 100 MB",
            refused and seconds <= 1 and added <= 100,
        )
