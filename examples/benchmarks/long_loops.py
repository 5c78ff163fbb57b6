"""Suites on models that loop over time: beside their peers, and with ten times the steps."""

from beside_ipopt import load_casadi
from measure import geometric_mean, report, report_count
from real_models import chosen, side_by_side, solve_measured, timed
from scaling import in_fresh_process

import dcmodel as dc
from dcmodel.expressions.expression import op_of
from dcmodel.expressions.graph import topological

GROWN = ("battery", "lost_sales", "appointments", "reservoir", "robust_holt")


def load_models():
    """None without CasADi, which three of the peers need."""
    if load_casadi() is None:
        return None
    from applications.loops import LOOPS

    return LOOPS


def loops(settings):
    """Six models that loop over time, each beside the method that its user would run instead."""
    if (models := load_models()) is None:
        return
    print(
        f"{'model':14}{'status':12}{'excess':>9}{'seconds':>9}{'peer':>8}{'ratio':>7}{'ops/s':>9}"
    )
    certified, ratios, rates = [], [], []
    for name in chosen(settings, models):
        result, value, best, peer, ours, theirs = side_by_side(models[name], settings.limit(30))
        excess = (value - best) / abs(best)
        certified.append(result.success and result.certificate.verify() and excess <= 1e-3)
        ratios.append(ours / theirs)
        formula = models[name]().problem.objective.expression
        operations = sum(op_of(node) is not None for node in topological(formula))
        rates.append(operations / timed(dc.compile, formula)[1])
        print(
            f"{name:14}{result.status:12}{excess:+9.1e}{ours:9.2f}{theirs:8.3f}{ratios[-1]:7.1f}"
            f"{rates[-1]:9.0f}  {peer}",
            flush=True,
        )
    report_count("Certified, within 0.1% of the peer's value", certified, 6, 6)
    ratio, rate = geometric_mean(ratios), geometric_mean(rates)
    report("Time over the peer's, geometric mean", f"{ratio:.1f}", "at most 8", ratio <= 8)
    report("Operations compiled a second", f"{rate:,.0f}", "at least 100,000", rate >= 1e5)


def measure_loop(name, steps, time_limit):
    return solve_measured(load_models()[name](steps), time_limit)


def longer_loops(settings):
    """Five of those models with 1,000 and with 10,000 steps."""
    if load_models() is None:
        return
    steps = settings.size(1000)
    for name in chosen(settings, GROWN):
        rows = [in_fresh_process(measure_loop, name, k * steps, settings.limit()) for k in (1, 10)]
        for k, (status, seconds, added) in zip((1, 10), rows, strict=True):
            print(f"{name:14}{k * steps:7} {status:12}{seconds:7.2f} s{added:7.0f} MB")
        slower, larger = rows[1][1] / rows[0][1], rows[1][2] / max(rows[0][2], 1)
        met = rows[1][0] == "stationary" and max(slower, larger) <= 15
        figure = f"{slower:.1f} times the time and {larger:.1f} times the added memory"
        report(name, figure, "certified, at most 15", met)
