"""Suites on proofs of global optimality, beside SCIP, which is in the extra `benchmarks`."""

import importlib.util
import inspect

import by_hand
import numpy as np
from measure import geometric_mean, report, report_count
from optima import FEW_KINKS, MANY_ROWS, MODELS, WHOLE
from optima.scip import by_scip
from real_models import chosen, timed

import dcmodel as dc

DRAWS = (101, 102, 103)
SCIP_SECONDS = 20


def prove(problem, settings):
    return timed(problem.solve, globally=True, time_limit=settings.limit())


def beside_scip(names, settings):
    """Whether each is proved at its known optimum, and SCIP's time over ours where it finishes."""
    peer = importlib.util.find_spec("pyscipopt") is not None
    if not peer:
        print("SCIP is skipped for want of PySCIPOpt: install the extra `benchmarks`.")
    prove(MODELS["camel"]().problem(), settings)
    print(f"{'model':22}{'status':12}{'error':>9}{'seconds':>9}{'SCIP':>9}")
    right, ratios = {}, {}
    for name in names:
        case = MODELS[name]()
        result, seconds = prove(case.problem(), settings)
        error = abs(case.value(result.x) / case.best - 1)
        right[name] = result.proved and error <= 1e-4 and case.violation(result.x) <= 1e-6
        _, finished, theirs = by_scip(case, settings.limit(SCIP_SECONDS)) if peer else (0, False, 0)
        ratios |= {name: theirs / seconds} if finished else {}
        shown = f"{theirs:.2f}" if finished else "-"
        print(f"{name:22}{result.status:12}{error:9.1e}{seconds:9.2f}{shown:>9}", flush=True)
    return right, ratios


def other_draws(names, settings):
    flags, slowest = [], 0.0
    for name in (n for n in names if "seed" in inspect.signature(MODELS[n]).parameters):
        for seed in DRAWS[: max(len(DRAWS) // settings.shrink, 1)]:
            result, seconds = prove(MODELS[name](seed=seed).problem(), settings)
            flags.append(result.status == "optimal")
            slowest = max(slowest, seconds)
            if not flags[-1]:
                print(f"{name}, seed {seed}: {result.message}")
    report(
        "Other draws proved",
        f"{sum(flags)} of {len(flags)}, in at most {slowest:.1f} s",
        "all",
        all(flags),
    )


def optima(settings):
    """Proofs for 24 real models, beside SCIP."""
    names = chosen(settings, MANY_ROWS + FEW_KINKS)
    right, ratios = beside_scip(names, settings)
    report_count("Proved", list(right.values()), 24, 24)
    if some := [ratios[name] for name in MANY_ROWS if name in ratios]:
        mean = geometric_mean(some)
        report(
            f"Many rows, SCIP's time over ours on {len(some)}",
            f"{mean:.0f}",
            "at least 25",
            mean >= 25,
        )
    if some := [ratios[name] for name in FEW_KINKS if name in ratios]:
        mean = 1 / geometric_mean(some)
        report(
            f"The rest, our time over SCIP's on {len(some)}", f"{mean:.2f}", "at most 3", mean <= 3
        )
    other_draws(names, settings)


def integers(settings):
    """Proofs for models with integers, beside SCIP and beside formulations by hand."""
    names = chosen(settings, [*WHOLE, *by_hand.PAIRS])
    right, ratios = beside_scip([name for name in names if name in WHOLE], settings)
    report_count("Proved", list(right.values()), 8, 8)
    if ratios:
        mean = 1 / geometric_mean(list(ratios.values()))
        report(f"Our time over SCIP's on {len(ratios)}", f"{mean:.2f}", "at most 1", mean <= 1)
    other_draws([name for name in names if name in WHOLE], settings)
    for name in (name for name in names if name in by_hand.PAIRS):
        ours, theirs, solver = by_hand.PAIRS[name]()
        if solver not in by_hand.installed_solvers():
            print(f"{name} is skipped for want of {solver}.")
            continue
        result, seconds = prove(ours, settings)
        value, peer = timed(by_hand.solve, theirs, solver)
        met = result.proved and abs(result.value / value - 1) <= 2e-4 and seconds <= 5 * peer
        figure = (
            f"{result.status} in {seconds:.2f} s, {seconds / peer:.1f} times {solver}'s by hand"
        )
        report(name, figure, "the same value, at most 5 times", met)


def restated(settings):
    """What wide bounds, no bounds, mixed units, a column of years and more rows cost a proof."""
    rng = np.random.default_rng(0)

    def within(radius):
        def variable(shape, low, high):
            essential = np.any(np.add(low, high)) or np.all(high == 1)  # Such as a knot's.
            return dc.Variable(shape, bounds=(low, high) if essential else (-radius, radius))

        return variable

    def in_units(shape, low, high):
        unit = 10.0 ** rng.integers(-6, 7, shape)
        return unit * dc.Variable(shape, bounds=(low / unit, high / unit))

    def ratio(problem, usual):
        result, seconds = timed(problem.solve, globally=True, time_limit=settings.limit(20))
        return seconds / usual if result.status == "optimal" else np.inf

    prove(MODELS["camel"]().problem(), settings)
    ways = {"bounds of 1e6": within(1e6), "no bounds": within(np.inf), "mixed units": in_units}
    ratios = {way: {} for way in (*ways, "ten times the rows")}
    for name in chosen(settings, MANY_ROWS + FEW_KINKS):
        usual = prove(MODELS[name]().problem(), settings)[1]
        for way, variable in ways.items():
            ratios[way][name] = ratio(MODELS[name]().problem(variable), usual)
        if name in MANY_ROWS:
            rows = 10 * inspect.signature(MODELS[name]).parameters["m"].default
            ratios["ten times the rows"][name] = ratio(MODELS[name](m=rows).problem(), usual)
        if name == "capped_l1":
            ratios["a column of years"] = {
                name: ratio(MODELS[name](shift=2000.0, radius=1e5).problem(), usual)
            }
    for way, found in ratios.items():
        finished = [r for r in found.values() if r < np.inf]
        over = ", ".join(f"{name} {r:.0f}" for name, r in found.items() if r > 10) or "none"
        mean, most = geometric_mean(finished), max(finished, default=0)
        figure = f"{mean:.1f} times the time, at most {most:.1f}; over 10: {over}"
        report(way, figure, "at most 10", over == "none")
