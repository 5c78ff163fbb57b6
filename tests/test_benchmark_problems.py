"""The benchmark problems, against their published values."""

import os
from pathlib import Path

import numpy as np
import pytest
from collection_a import NEED_TABLES, collection_a
from collection_b import collection_b
from collection_c import collection_c

import dcmodel as dc

DATA = Path(os.environ.get("DCMODEL_DATA", Path(__file__).parents[2] / "shared" / "problems"))
SIZES = (2, 7, 100)


def every_case():
    general = collection_a(DATA)
    cases = [pytest.param(case, id=case.name) for case in general + collection_c()]
    for n in SIZES:
        cases += [pytest.param(case, id=f"{case.name}-{n}") for case in collection_b(n)]
    for name in sorted(set(NEED_TABLES) - {case.name for case in general}):
        skip = pytest.mark.skip(reason=f"{name} needs tables.json in the folder $DCMODEL_DATA")
        cases.append(pytest.param(None, id=name, marks=skip))
    return cases


def value_at(case, point):
    return dc.compile(case.build(dc.Variable(case.n)))(point)[0]


@pytest.mark.parametrize("case", every_case())
def test_value_at_the_start_and_at_the_minimizer(case):
    assert value_at(case, case.x0) == pytest.approx(case.start_value, rel=1e-9, abs=1e-12)
    if case.minimizer is not None:
        # These are known to six decimals, and slopes at their kinks run to thousands.
        rounded = {"CB2", "Shor", "Colville1", "HS78", "El-Attar", "Steiner2", "ShellDual"}
        tolerance = 3e-4 if case.name in rounded else 1e-10
        assert case.error(value_at(case, case.minimizer)) <= tolerance


@pytest.mark.parametrize(
    ("name", "point", "value"),
    [
        ("Wolfe", [1, -2], 41),
        ("Wolfe", [-2, 1], 510),
        ("Crescent", [0, 2], 2),
        ("DC2", [0, 0], 1),
        ("DC3", [-1, 1, -1, 1], 4),
        ("DC7", [0, 0], 1),
        ("DC8", np.array([21, 53, 29]) / 44, 83 / 22),
        ("DC9", [1.6, 1, 50, 50], 9.2),
        ("DC5_n2", [0.5, 0], 4.75),
        ("DC5_n10", np.eye(10)[0] / 10, 13.673751904),
        ("DC5_n50", np.eye(50)[0] / 50, 17.612753791),
    ],
)
def test_value_at_other_known_points(name, point, value):
    cases = {case.name: case for case in collection_a() + collection_c()}
    assert value_at(cases[name], np.array(point, dtype=float)) == pytest.approx(value, rel=1e-9)


def test_only_the_problems_with_tables_are_left_out(tmp_path):
    names = {case.name for case in collection_a(tmp_path / "absent")}
    assert len(names) == 20 and len(names | set(NEED_TABLES)) == 25
    assert len({case.name for case in collection_c()}) == 30


def test_listing_huge_problems_builds_none():
    assert [case.n for case in collection_b(100_000)] == [100_000] * 10
