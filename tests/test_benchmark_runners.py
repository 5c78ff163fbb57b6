"""The benchmark command, on instances small enough for a test."""

import math

import nested_kinks
import numpy as np
import pytest
import run


def output_of(capsys, command):
    run.main(command.split())
    return capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "line", "count"),
    [
        ("classic --only DEM", "Solved to 1e-04: 1 of 1 (target 22 of 25)", 1),
        ("rescaled --only DEM", "Solved to 1e-05: 1 of 1", 5),
        ("external --only DEM", "Solved to 1e-06: 1 of 1", 1),
        ("dc multistart --only DC6 --shrink 10", "Solved to 1e-06: 1 of 1", 2),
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
