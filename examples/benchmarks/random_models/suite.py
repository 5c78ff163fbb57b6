"""The long run, for run.py."""

from collections import defaultdict

import joblib
from measure import report

from dcmodel import tally

from .drawing import draw
from .families import FAMILIES
from .grading import NO_VERDICT, WRONG_VALUE, WRONG_VERDICT, grade

COUNT = 10_000
FAULTS = (WRONG_VALUE, WRONG_VERDICT, NO_VERDICT)


def select(settings):
    """The seeds to run. `--only` takes seeds, ranges such as 200-299, and families."""
    usual = range(settings.size(COUNT))
    if not settings.only:
        return list(usual)
    seeds = []
    for word in settings.only:
        first, _, last = word.partition("-")
        if word in FAMILIES:
            seeds += [seed for seed in usual if draw(seed).family == word]
        elif first.isdecimal() and (last or first).isdecimal():
            seeds += range(int(first), int(last or first) + 1)
        else:
            raise SystemExit(
                f"--only {word} matches no model of this suite. Give a seed, "
                f"a range such as 200-299, or one of {', '.join(FAMILIES)}."
            )
    return seeds


def grade_seed(seed):
    """The outcome, and the counts, which would otherwise stay in a worker."""
    with tally.recording() as counts:
        return grade(draw(seed)), counts


def explain(seed):
    model = draw(seed)
    print(f"\nSeed {seed}: {model.family} {' '.join(model.atoms)}, by the {model.method} method")
    print(f"scales = {model.scales}\nlower = {model.lower}\nupper = {model.upper}")
    print(f"start = {model.start}")
    outcome = grade(model, show=print)
    print(outcome)
    return outcome


def run_all(seeds, jobs):
    tasks = (joblib.delayed(grade_seed)(seed) for seed in seeds)
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        for outcome, counts in joblib.Parallel(jobs, return_as="generator")(tasks):
            for event, times in counts.items():
                tally.count(event, times)
            if outcome.faults:
                print(str(outcome).replace("\n", " ")[:200], flush=True)
            yield outcome


def count(outcomes, fault):
    return sum(fault in outcome.faults for outcome in outcomes)


def print_table(outcomes):
    by_family = defaultdict(list)
    for outcome in outcomes:
        by_family[outcome.family].append(outcome)
    print(f"\n{'family':18}{'models':>7}" + "".join(f"{f:>15}" for f in FAULTS) + "  seconds each")
    for name, group in [*sorted(by_family.items()), ("all", outcomes)]:
        counts = "".join(f"{count(group, fault):15}" for fault in FAULTS)
        seconds = sum(outcome.seconds for outcome in group) / max(len(group), 1)
        print(f"{name:18}{len(group):7}{counts}{seconds:14.3f}")


def random(settings):
    """Values and verdicts on seeded random models that use every atom."""
    seeds = select(settings)
    if settings.only and all(word.isdecimal() for word in settings.only):
        outcomes = [explain(seed) for seed in seeds]
    else:
        outcomes = list(run_all(seeds, settings.jobs))
    print_table(outcomes)
    total = len(outcomes)
    whole = total >= COUNT
    for label, fault in [("Wrong values", WRONG_VALUE), ("Wrong verdicts", WRONG_VERDICT)]:
        wrong = count(outcomes, fault)
        report(label, f"{wrong} of {total}", "none", not wrong if whole or wrong else None)
    undecided = count(outcomes, NO_VERDICT)
    met = undecided < 0.02 * total if whole else None
    report("Without a verdict", f"{undecided} of {total}", "under 2%", met)
