"""The benchmark command, on instances small enough for a test."""

import itertools
import math
import os
from pathlib import Path
from types import SimpleNamespace

import everyday
import nested_kinks
import numpy as np
import public_collections
import pytest
import run
from everyday.families import FAMILIES
from refutation import refute

import dcmodel as dc

DATA = Path(os.environ.get("DCMODEL_DATA", Path(__file__).parents[2] / "shared" / "problems"))
needs_public = pytest.mark.skipif(
    not all((DATA / name).exists() for name in ("public.py", "public.json")),
    reason="needs public.py and public.json in the folder $DCMODEL_DATA",
)


def output_of(capsys, command):
    run.main(command.split())
    return capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "line", "count"),
    [
        ("classic --only DEM", "Solved to 1e-04: 1 of 1 (target 22 of 25)", 1),
        ("formula --only DEM", "with the formula: 1 of 1", 1),
        ("rescaled --only DEM", "Solved to 1e-05: 1 of 1", 5),
        ("external --only DEM", "Solved to 1e-06: 1 of 1", 1),
        ("external100 --only ActiveFaces", "Stationary and verified: 1 of 1", 1),
        ("applications --only dispatch", "Certified: 1 of 1", 1),
        ("dc multistart --only DC6 --shrink 10", "Solved to 1e-06: 1 of 1", 2),
        ("hops_c --only DC9", "Solved to 1e-06: 1 of 1", 1),
        ("cvxpy --only test_convolution", "0 unfinished, 0 wrong", 1),
        ("matrices --only pentagon", "in 30 evaluations: 1 of 1", 1),
        ("control --shrink 10", "Peak gain: stationary", 1),
        ("maxcut --shrink 15", ": met", 2),
        ("kinks --shrink 30", "descent direction: none", 1),
        ("fits kmeans --shrink 100", "Certified: yes", 3),
        ("oracle --shrink 100", "10000 entries", 1),
    ],
)
def test_small_runs(capsys, command, line, count):
    assert output_of(capsys, command).count(line) == count


def test_missing_files_are_named(capsys):
    output = output_of(capsys, "default --only DEM")
    assert "Colville1, ShellDual, Shor, Steiner2, TR48" in output and "want of peers.csv" in output


def test_the_best_peer_is_the_quickest_that_solved_it(capsys, tmp_path):
    rows = ["A,DEM,2,Slow,90", "A,DEM,2,Quick,12", "A,DEM,2,Lost,", "B,DEM,2,Elsewhere,1"]
    header = "collection,problem,n,solver,evaluations_to_1e-6"
    (tmp_path / "peers.csv").write_text("\n".join([header, *rows]))
    run.main(["default", "--only", "DEM", "--data", str(tmp_path)])
    assert " 12 Quick" in capsys.readouterr().out


def test_sampling_finds_descent_along_a_narrow_valley():
    def valley(x):
        return 30 * np.abs(x[1:] - x[0]).sum(axis=0) - x[0]

    assert nested_kinks.steepest_slope(valley, np.zeros(3)) == pytest.approx(
        -1 / math.sqrt(3), abs=0.05
    )
    assert nested_kinks.steepest_slope(lambda x: np.abs(x).sum(axis=0), np.zeros(3)) >= 1


def test_units_runs_the_chosen_problems(capsys):
    output = output_of(capsys, f"units --only 0 {everyday.plan(1).name} --time-limit 2")
    assert "Wrong verdicts: 0 of 2" in output and everyday.plan(1).family.name in output
    with pytest.raises(SystemExit, match="huber-fit"):
        run.main(["units", "--only", "no-such-family"])


def test_a_seed_decides_its_trial():
    first, second = everyday.trial(12), everyday.trial(12)
    assert first.name == second.name and np.array_equal(first.truth.x, second.truth.x)


def first_trial(family):
    plans = map(everyday.plan, itertools.count())
    return everyday.trial(next(plan.seed for plan in plans if plan.family.name == family))


def claim(status, x=None, verifies=True):
    certificate = SimpleNamespace(verify=lambda: verifies)
    return SimpleNamespace(status=status, x=x, message="", certificate=certificate)


@pytest.mark.parametrize("family", [family.name for family in FAMILIES])
def test_the_truth_is_graded_right_and_other_verdicts_wrong(family):
    trial = first_trial(family)
    truth = trial.truth
    for status in ("stationary", "infeasible", "unbounded"):
        expected = "right" if status == truth.status else "wrong"
        assert everyday.grade(trial, claim(status, truth.x)).verdict == expected
    if truth.x is not None:
        # dcmodel is given the same function that the grader measures.
        cost, problem = trial.model.cost, trial.problem()
        sign = -1 if isinstance(problem.objective, dc.Maximize) else 1
        value = (sign * problem.oracle(truth.x)[0] - cost.offset[0]) / cost.unit
        assert value == pytest.approx(truth.value, rel=1e-5, abs=1e-5 + truth.rounding)


def test_the_grader_names_each_fault():
    fit, program = first_trial("l1-fit"), first_trial("lp")
    for trial, result, reason in [
        (fit, claim("stationary", fit.truth.x + fit.spans), "the minimum"),
        (program, claim("stationary", program.model.lower - program.spans), "a constraint fails"),
        (fit, claim("stationary", fit.truth.x, verifies=False), "does not verify"),
        (fit, ZeroDivisionError(), "raised"),
    ]:
        grade = everyday.grade(trial, result)
        assert grade.verdict == "wrong" and reason in grade.reason
    assert everyday.grade(fit, claim("stalled")).verdict == "undecided"


def test_public_names_what_it_skips(capsys):
    assert "public.py and public.json (see --data): nist, hs" in output_of(capsys, "public")


@needs_public
def test_public_runs_the_chosen_problems(capsys):
    run.main(["public", "--only", "Misra1a-2", "hs021", "--data", str(DATA)])
    output = capsys.readouterr().out
    assert output.count("Solved: 1 of 1") == output.count("False stationary: 0") == 2


@needs_public
@pytest.mark.parametrize(
    ("collection", "name", "point", "reason"),
    [
        ("hs", "hs021", [2, 0], None),
        ("hs", "hs021", [2, 1], "f improves"),
        ("hs", "hs021", [1, 0], "infeasible"),
        ("nist", "BoxBOD-1", [213.80940889, 0.54723748542], None),
        ("nist", "BoxBOD-1", [213, 0.54], "f improves"),
        # At this minimum both sides of a complementarity are 0, so a tolerance would let f fall.
        ("macmpec", "ex9.2.2", [10, 10, 0, 10, 10, 0, 0, 0, 0, 0], None),
        ("macmpec-product", "ex9.2.2", [10, 10, 0, 10, 10, 0, 0, 0, 0, 0], None),
        ("macmpec", "ex9.2.2", [11, 9, 0, 9, 11, 0, 2, 0, 0, 0], "f improves"),
        ("macmpec-product", "ex9.2.2", [11, 9, 0, 9, 11, 0, 2, 0, 0, 0], "f improves"),
    ],
)
def test_only_false_claims_are_refuted(collection, name, point, reason):
    reader = public_collections.load_reader(DATA)
    record = next(record for record in reader.records(collection) if record["name"] == name)
    found = refute(reader, record, np.array(point, dtype=float))
    assert found is None if reason is None else reason in found
