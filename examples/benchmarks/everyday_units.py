"""A test of true verdicts: convex problems with known answers, in hard but ordinary units."""

import textwrap
import time
from collections import Counter, defaultdict

import everyday
from measure import report

COUNT = 3000
VERDICTS = ("right", "undecided", "wrong")


def select(settings):
    """The plans to run. `--only` takes names, seeds, families and restatements."""
    plans = [everyday.plan(seed) for seed in range(settings.size(COUNT))]
    if not settings.only:
        return plans
    wanted = set(settings.only)
    chosen = [p for p in plans if wanted & {p.name, str(p.seed), p.family.name, *p.restatements}]
    if not chosen:
        groups = sorted({name for p in plans for name in (p.family.name, *p.restatements)})
        raise SystemExit(
            "--only matches no problem of this suite. Give a problem's name, "
            f"a seed below {len(plans)}, or one of {', '.join(groups)}."
        )
    return chosen


def print_table(heading, tallies):
    print(f"\n{heading:18}{'problems':>9}" + "".join(f"{verdict:>11}" for verdict in VERDICTS))
    for name, tally in sorted(tallies.items()):
        print(f"{name:18}{tally.total():9}" + "".join(f"{tally[v]:11}" for v in VERDICTS))


def units(settings):
    """Verdicts on seeded convex problems in everyday units."""
    plans = select(settings)
    total, by_family, by_restatement = Counter(), defaultdict(Counter), defaultdict(Counter)
    evaluations, seconds = 0, 0.0
    for plan in plans:
        trial = everyday.trial(plan.seed)
        start = time.perf_counter()
        result = trial.solve(time_limit=settings.limit(10))
        seconds += time.perf_counter() - start
        evaluations += 0 if isinstance(result, Exception) else result.evaluations
        verdict, reason = everyday.grade(trial, result)
        total[verdict] += 1
        by_family[plan.family.name][verdict] += 1
        for name in plan.restatements:
            by_restatement[name][verdict] += 1
        if verdict != "right":
            print(f"{plan.name:57} {verdict:10}{textwrap.shorten(reason, 100)}", flush=True)

    print_table("family", by_family)
    print_table("restatement", by_restatement)
    print("A problem counts under each of its restatements.")
    print(f"\n{evaluations} evaluations and {seconds:.1f} s in all")
    count, wrong, undecided = len(plans), total["wrong"], total["undecided"]
    whole = count == COUNT
    report("Wrong verdicts", f"{wrong} of {count}", "none", not wrong if whole or wrong else None)
    met = undecided <= count / 100 if whole else None
    report("Undecided", f"{undecided} of {count}", "at most 1%", met)
