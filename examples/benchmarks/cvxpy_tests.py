"""The problems in the tests that CVXPY installs with itself, solved through our bridge."""

import json
import os
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import cvxpy as cp
from measure import report

TESTS = Path(cp.__file__).parent / "tests"
POWER_FLOW = "optimal at 3087.84"


def recorded(files, **variables):
    """Whether those tests pass does not matter. They run in a folder that is thrown away."""
    with tempfile.TemporaryDirectory() as folder:
        record = Path(folder) / "record"
        record.touch()
        variables |= {"DCMODEL_RECORD": str(record), "PYTHONPATH": str(Path(__file__).parent)}
        variables |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, "-m", "pytest", "-p", "cvxpy_recorder", "-p", "no:cacheprovider"]
        command += ["--continue-on-collection-errors", *map(str, files)]
        subprocess.run(command, cwd=folder, env=os.environ | variables, capture_output=True)
        return [json.loads(line) for line in record.read_text().splitlines()]


def cvxpy_tests(settings):
    """The convex problems in CVXPY's tests, beside Clarabel or SCIP, and its power flow."""
    files = [f for f in sorted(TESTS.glob("test_*.py")) if f.stem in (settings.only or [f.stem])]
    rows = recorded(files) if files else []
    for test, grade, remark, _ in rows:
        if grade in ("wrong", "unfinished"):
            print(f"{grade}: {test.rpartition('/')[2]}: {remark}")
    reasons = (re.sub(r"var\d+ ", "", row[2])[:70] for row in rows if row[1] == "refused")
    for reason, count in Counter(reasons).most_common(25):
        print(f"{count:4} refused: {reason}")
    grades = Counter(row[1] for row in rows)
    figure = ", ".join(
        f"{grades[g]} {g}" for g in ("agrees", "refused", "unattained", "unfinished", "wrong")
    )
    met = not grades["wrong"] + grades["unfinished"]
    report("Convex problems", figure, "none wrong or unfinished", met)
    whole = [row[1] == "agrees" for row in rows if row[3]]
    report("Of those, with integers", f"{sum(whole)} of {len(whole)} agree", "all", all(whole))
    if not settings.only:
        flow = recorded([TESTS / "nlp_tests" / "test_power_flow.py"], DCMODEL_NLP="1")
        found = ", ".join(row[2] for row in flow if row[0] == "nlp")
        report("Power flow", found, POWER_FLOW, found == POWER_FLOW)
