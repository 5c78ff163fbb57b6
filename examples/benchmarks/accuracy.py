"""Suites that count the problems solved, and the evaluations needed, on collections A and C."""

import time
import warnings
from dataclasses import dataclass, replace

import numpy as np
import peers
from case import Case
from collection_a import collection_a
from collection_b import collection_b
from collection_c import collection_c
from measure import (
    geometric_mean,
    report,
    report_certificates,
    report_count,
    report_solved,
    run,
    run_table,
)
from scipy.optimize import minimize

import dcmodel as dc

RESCALINGS = {
    "f × 1e-6": {"factor": 1e-6},
    "f × 1e6": {"factor": 1e6},
    "x × 1e3": {"stretch": 1e3},
    "x × 1e-3": {"stretch": 1e-3},
    "f + 1e4": {"shift": 1e4},
}


@dataclass(frozen=True)
class Rescaled:
    """A case as factor · f(x / stretch) + shift. Its error stays in the original units."""

    case: Case
    factor: float = 1
    stretch: float = 1
    shift: float = 0

    @property
    def name(self):
        return self.case.name

    @property
    def n(self):
        return self.case.n

    @property
    def x0(self):
        return self.stretch * self.case.x0

    def build(self, x):
        return self.factor * self.case.build(x / self.stretch) + self.shift

    def error(self, value):
        return self.case.error((value - self.shift) / self.factor)


def as_black_box(case):
    def build(x):
        return dc.external(dc.compile(case.build(dc.Variable(case.n))), x)

    return replace(case, build=build)


def run_beside_peers(cases, counts, **options):
    def remark(outcome):
        best = peers.best(counts, outcome)
        return f"{outcome.reached or '-':>9}" + (f"{best[0]:>11} {best[1]}" if best else "")

    header = f"{'to 1e-6':>9}" + (f"{'best peer':>11}" if counts else "")
    outcomes = run_table(cases, header, remark, **options)
    peers.print_solved(counts, outcomes)
    return outcomes


def classic(settings):
    """The published method on collection A."""
    outcomes = run_table(
        settings.collection_a(),
        method="classic",
        epsilon=1e-2,
        delta=1e-4,
        time_limit=settings.limit(30),
    )
    report_solved(outcomes, 1e-4, 22, 25)
    report_certificates(outcomes)


def default(settings):
    """The default method on collection A, beside the best peer on each problem."""
    counts = peers.load(settings.data, "A")
    outcomes = run_beside_peers(settings.collection_a(), counts, time_limit=settings.limit())
    whole = len(outcomes) == 25
    report_solved(outcomes, 1e-6, 25, 25)
    report_count("Stationary and verified", [o.verified for o in outcomes], 25, 25)
    total = sum(outcome.evaluations for outcome in outcomes)
    report("Evaluations in all", total, "at most 800", total <= 800 if whole else None)
    ratios = [
        o.reached / best[0] for o in outcomes if o.reached and (best := peers.best(counts, o))
    ]
    if ratios:
        mean = geometric_mean(ratios)
        report(
            f"Evaluations to 1e-06 over the best peer's, geometric mean of {len(ratios)}",
            f"{mean:.3f}",
            "at most 0.3",
            mean <= 0.3 if whole else None,
        )
        print("Our evaluations also yield the inactive branches, so each is worth and costs more.")


def rescaled(settings):
    """Collection A in five other units of f and x."""
    cases = settings.collection_a()
    for label, change in RESCALINGS.items():
        print(f"\n{label}")
        variants = [Rescaled(case, **change) for case in cases]
        outcomes = run_table(variants, time_limit=settings.limit())
        report_solved(outcomes, 1e-5, 23, 25)
        report_certificates(outcomes)


def external(settings):
    """Collection A, with each objective hidden in one external term."""
    cases = [as_black_box(case) for case in settings.collection_a()]
    outcomes = run_beside_peers(cases, peers.load(settings.data, "A"), time_limit=settings.limit())
    report_solved(outcomes, 1e-6, 24, 25)
    mean = geometric_mean([outcome.reached for outcome in outcomes if outcome.reached])
    met = mean <= 60 if len(outcomes) == 25 else None
    report("Evaluations to 1e-06, geometric mean", f"{mean:.1f}", "at most 60", met)
    report_certificates(outcomes)


def large_external(settings):
    """Collection B with 100 variables, each objective hidden in one external term."""
    cases = [as_black_box(case) for case in settings.select(collection_b(settings.size(100)))]
    outcomes = run_table(cases, time_limit=settings.limit(10))
    report_solved(outcomes, 1e-6, 9, 10)
    report_count("Stationary and verified", [o.verified for o in outcomes], 9, 10)


def dc_problems(settings):
    """Global minima of collection C, from the standard starts."""
    cases = settings.select(collection_c())
    outcomes = run_beside_peers(cases, peers.load(settings.data, "C"), time_limit=settings.limit())
    report_solved(outcomes, 1e-6, 24, 30)
    report_certificates(outcomes)


def multistart(settings):
    """Global minima of collection C, from 20 starts."""
    cases = settings.select(collection_c())
    outcomes = run_table(cases, starts=settings.size(20), seed=0, time_limit=settings.limit(300))
    report_solved(outcomes, 1e-6, 28, 30)
    report_certificates(outcomes)


def by_scipy(case, method, **options):
    """Whether that method solves it on our oracle, its evaluations, and its seconds."""
    began, oracle = time.perf_counter(), dc.compile(case.build(dc.Variable(case.n)))
    with warnings.catch_warnings(action="ignore"):
        found = minimize(oracle, case.x0, jac=True, method=method, options=options)
    return case.error(found.fun) <= 1e-6, found.nfev, time.perf_counter() - began


def formula(settings):
    """What seeing the formula is worth, on the problems of A and C that need no data file."""

    def by_us(case):
        outcome = run(case, time_limit=settings.limit(10))
        return outcome.error <= 1e-6, outcome.evaluations, outcome.seconds

    solvers = {
        "with the formula": by_us,
        "as a black box": lambda case: by_us(as_black_box(case)),
        "SciPy's SLSQP": lambda case: by_scipy(case, "SLSQP", ftol=1e-12, maxiter=1000),
        "SciPy's BFGS": lambda case: by_scipy(case, "BFGS", gtol=1e-12),
    }
    cases = settings.select([*collection_a(None), *collection_c()])
    for name, solver in solvers.items():
        solved, evaluations, seconds = zip(*map(solver, cases), strict=True)
        print(
            f"{name}: {sum(solved)} of {len(cases)} at the best known value to 1e-6, with a median "
            f"of {np.median(evaluations):g} evaluations, in {sum(seconds):.1f} s",
            flush=True,
        )
