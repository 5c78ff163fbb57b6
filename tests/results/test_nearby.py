"""What a printed model says of the kinks near its centre, and a printed bundle of the solve."""

import pickle
import re

import numpy as np
import pytest
from support import black_box, funnel, minimise

import dcmodel as dc


def words(shown):
    return " ".join(str(shown).split())


def test_active_and_nearest_kinks_with_their_worth():
    x = dc.Variable(2, name="x")
    f = dc.sum(abs(x - [1, 2]) * [1, 5]) + dc.minimum(3 * x[0] + 4 * x[1], 21) / 10
    model = minimise(f + dc.pos(-x[0] - 2), [0.5, 1]).model
    for text in (words(model), words(pickle.loads(pickle.dumps(model)))):
        assert "active 2 in abs(x - [1, 2]): the sharpest, entry [1], bends up by 10 " in text
        assert re.search(
            r"nearest 2 away, minimum.* bends down by 0.5 3 away, pos.* up by 1 ", text
        )


def test_a_kink_with_both_signs_counts_by_its_net_effect():
    x = dc.Variable(name="x")
    text = words(minimise(4 * abs(x) + abs(dc.pos(x - 1) - 3), 0.2).model)
    assert "1 away, pos(x - 1) bends down by 1 " in text and text.count("pos(x - 1) bends") == 1


def test_the_branches_of_a_maximum_are_named():
    x = dc.Variable(name="<b>x")
    model = minimise(dc.max(np.array([1, -1, 4]) * x - [0, 0, 6]), 1.0).model
    assert re.search(r"(1.2|2) away, branch 2 of max", words(model))  # By the side of the tie.
    assert "<b>" not in model._repr_html_()


def test_the_count_of_active_kinks_is_that_of_a_median_regression():
    random, x = np.random.default_rng(0), dc.Variable(4)
    errors = abs(random.normal(size=(60, 4)) @ x - random.normal(size=60))
    assert "active 4 in abs(" in words(minimise(dc.sum(errors), 0.0).model)


def test_the_bundle_tells_of_the_warm_up_and_the_steps():
    result = minimise(funnel(dc.Variable(2)), [2, 1], warm_up=True, keep_models=True)
    steps, text = [record.step for record in result.history], words(result.bundle)
    start = f"{result.history[0].value:.6g}"
    assert f"warm-up {steps.count('warmup')} quasi-Newton evaluations took f from {start} " in text
    assert f"steps {steps.count('serious')} serious (moved), {steps.count('null')} null" in text
    assert "steps 0 serious" in words(result.snapshots[0].bundle)


@pytest.mark.parametrize("reason", ["shows every kink", "hidden ones", "classic method"])
def test_the_bundle_says_why_it_has_its_size(reason):
    x = dc.Variable(2)
    f = dc.external(black_box(funnel, 2), x) if "hidden" in reason else funnel(x)
    method = "classic" if "classic" in reason else "structured"
    bundle = minimise(f, [2, 1], method=method, max_evaluations=8, warm_up=False).bundle
    assert reason in words(pickle.loads(pickle.dumps(bundle))) and "warm-up none" in words(bundle)
