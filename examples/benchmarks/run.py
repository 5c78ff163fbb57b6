"""Run a benchmark suite on one thread, and print its figures beside their targets.

    python examples/benchmarks/run.py default --data FOLDER

FOLDER holds tables.json, described in collection_a.py; peers.csv, described in peers.py; and
public.json with public.py, described in public_collections.py. Whatever needs a missing file is
skipped by name.
"""

import argparse
import platform
from importlib.metadata import version
from pathlib import Path

import accuracy
import beside_ipopt
import better_minima
import cvxpy_tests
import everyday_units
import global_optima
import long_loops
import matrix_kinks
import nested_kinks
import public_collections
import random_models.bounds
import random_models.suite
import random_models.whole
import real_models
import scaling
import speed
from measure import Settings, load_everything
from threadpoolctl import threadpool_limits

from dcmodel import tally

SUITES = {
    "applications": real_models.applications,
    "growth": real_models.growth,
    "loops": long_loops.loops,
    "loops10000": long_loops.longer_loops,
    "classic": accuracy.classic,
    "default": accuracy.default,
    "formula": accuracy.formula,
    "rescaled": accuracy.rescaled,
    "external": accuracy.external,
    "external100": accuracy.large_external,
    "dc": accuracy.dc_problems,
    "multistart": accuracy.multistart,
    "hops": better_minima.hops,
    "hops_c": better_minima.hops_on_c,
    "seeds": better_minima.other_seeds,
    "kinks": nested_kinks.kinks,
    "matrices": matrix_kinks.matrices,
    "maxcut": matrix_kinks.large_cut,
    "units": everyday_units.units,
    "random": random_models.suite.random,
    "optima": global_optima.optima,
    "integers": global_optima.integers,
    "restated": global_optima.restated,
    "bounds": random_models.bounds.bounds,
    "enumerated": random_models.whole.enumerated,
    "public": public_collections.public,
    "ipopt": beside_ipopt.hock_schittkowski,
    "control": beside_ipopt.control,
    "cvxpy": cvxpy_tests.cvxpy_tests,
    "parallel": speed.parallel,
    "b1000": scaling.thousand,
    "b10000": scaling.ten_thousand,
    "b100000": scaling.hundred_thousand,
    "fits": speed.fits,
    "kmeans": speed.kmeans,
    "oracle": speed.oracle,
    "seconds": speed.seconds,
    "refusal": scaling.refusal,
}


def parse(arguments):
    listing = "\n".join(f"  {name:12}{title(suite)}" for name, suite in SUITES.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"suites:\n{listing}\n  {'all':12}Every suite above.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("suites", nargs="+", choices=[*SUITES, "all"], metavar="SUITE")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="where the data files are")
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME", help="problems to run")
    parser.add_argument(
        "--shrink", type=int, default=1, metavar="K", help="divide sizes and counts by K"
    )
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each solve")
    parser.add_argument(
        "--jobs", type=int, default=1, metavar="N", help="processes for the random models"
    )
    options = parser.parse_args(arguments)
    if options.data is not None and not options.data.is_dir():
        parser.error(f"--data: {options.data} is not a folder")
    if options.shrink < 1:
        parser.error("--shrink must be at least 1")
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    return options


def title(suite):
    return suite.__doc__.splitlines()[0]


def main(arguments=None):
    options = parse(arguments)
    settings = Settings(
        options.data, tuple(options.only), options.shrink, options.time_limit, options.jobs
    )
    packages = ", ".join(f"{p} {version(p)}" for p in ("numpy", "scipy", "cvxpy", "clarabel"))
    print(f"Python {platform.python_version()} on {platform.machine()}, {packages}")
    if settings.only or settings.shrink > 1:
        print("This is a partial run. The targets speak of whole suites at full size.")
    load_everything()
    with threadpool_limits(1):
        for name in SUITES if "all" in options.suites else options.suites:
            print(f"\n== {name}: {title(SUITES[name])}")
            with tally.recording() as counts:
                SUITES[name](settings)
            for event, count in sorted(counts.items()):
                print(f"Counted {event}: {count}")


if __name__ == "__main__":
    main()
