"""A quick part of the `units` benchmark: convex problems with known answers, in hard units."""

import everyday
import pytest


@pytest.mark.parametrize("seed", range(40))
def test_the_verdict_is_right(seed):
    trial = everyday.trial(seed)
    grade = everyday.grade(trial, trial.solve(time_limit=120))
    assert grade.verdict == "right", f"{trial.name}: {grade.reason}"
