"""A quick run of the random models, and proof that their grader can fail."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import run
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from random_models import NO_VERDICT, WRONG_VALUE, WRONG_VERDICT, Constraint, Model, draw, grade
from random_models.descent import find_fall
from random_models.grading import refute_result
from random_models.suite import COUNT
from random_models.terms import Source, domains, draw_term, either

import dcmodel as dc
from dcmodel.expressions.atom import ATOMS
from dcmodel.expressions.expression import op_of
from dcmodel.expressions.graph import topological


def test_random_models():
    outcomes = []

    # Nearby seeds give unrelated models, so there is nothing to shrink.
    @settings(max_examples=60, derandomize=True, deadline=None, phases=[Phase.generate])
    @given(st.integers(0, COUNT - 1))
    def collect(seed):
        outcomes.append(grade(draw(seed)))

    collect()
    advice = "See one with: python examples/benchmarks/run.py random --only SEED\n"
    wrong = [str(outcome) for outcome in outcomes if outcome.wrong]
    assert not wrong, advice + "\n".join(wrong)
    # At the target of 2%, more than 5 of 60 has a chance of about 1 in 1,000.
    undecided = [str(outcome) for outcome in outcomes if NO_VERDICT in outcome.faults]
    assert len(undecided) <= 5, advice + "\n".join(undecided)


def test_every_atom_is_drawn():
    missing = set(ATOMS.values())
    for model in map(draw, range(COUNT)):
        if not {atom.name for atom in missing}.intersection(model.atoms):
            continue
        _, objective, rows, _ = model.state()
        for op in map(op_of, topological([objective, *rows])):
            missing -= {atom for atom in missing if atom is getattr(op, "atom", op)}
        if not missing:
            break
    assert not [atom.name for atom in missing]


@pytest.mark.parametrize("bounded", [False, True])
def test_every_term_stays_in_its_domain(bounded):
    rng = np.random.default_rng(0)
    for name in ATOMS:
        term = draw_term(name, Source(rng, 2, bounded))
        for corner in itertools.product([-2.0, 2.0], repeat=2):
            assert np.isfinite(term.function(np.array(corner))).all(), name


def test_probing_leaves_out_poles():
    for name in ("log", "cbrt", "divide"):
        sides = [box[-1] for box in domains(ATOMS[name])]
        assert sides and all(low * high > 0 for low, high in sides)


def test_a_seed_decides_its_model():
    for seed in range(20):
        assert str(draw(seed).state()[-1]) == str(draw(seed).state()[-1])


def bowl(x):
    return np.sum((x - 1) ** 2)


def test_a_right_answer_passes():
    assert not grade(Model(bowl, np.ones(2), checked=True)).faults


def test_a_planted_wrong_value_is_caught():
    cost = either(lambda x: bowl(x) + 1e-10, bowl)
    assert set(grade(Model(cost, np.ones(2))).faults) == {WRONG_VALUE}


def test_a_planted_false_success_is_caught():
    cost = either(lambda x: bowl(x - 0.01), bowl)
    assert "the cost falls" in grade(Model(cost, np.ones(2))).faults[WRONG_VERDICT]


def test_a_planted_violation_is_caught():
    limit = Constraint(either(lambda x: x[0] - 0.501, lambda x: x[0] - 0.5))
    assert "a constraint fails" in grade(Model(bowl, np.ones(2), (limit,))).faults[WRONG_VERDICT]


def test_an_exception_is_wrong():
    cost = either(lambda x: dc.sum(x, axis=3), bowl)
    assert "raised" in grade(Model(cost, np.ones(2))).faults[WRONG_VERDICT]


def claim(status, x):
    return SimpleNamespace(
        status=status,
        success=status == "stationary",
        x=np.array(x, dtype=float),
        certificate=SimpleNamespace(verify=lambda: False),
        farkas=None,
    )


def test_other_false_claims_are_caught():
    # The violation has a local minimum near x = 1, and the feasible points lie near x = -1.
    wells = Constraint(lambda x: abs(x**2 - 1) + x / 2)
    model = Model(lambda x: abs(x[0] + 1), np.ones(1), (wells,))
    assert "does not verify" in refute_result(model, claim("stationary", [-1]))
    assert "has a minimum" in refute_result(model, claim("unbounded", [-1]))
    assert "feasible point" in refute_result(model, claim("infeasible", [-1]))
    assert "violation falls" in refute_result(model, claim("infeasible", [2]))
    assert refute_result(model, claim("infeasible", [1])) is None


CIRCLE = (Constraint(lambda x: x @ x - 1, equality=True),)
DIAMOND = (Constraint(lambda x: abs(x).sum() - 1),)


@pytest.mark.parametrize(
    ("cost", "constraints", "point", "falls"),
    [
        pytest.param(lambda x: 30 * abs(x[0] - 2 * x[1]) - x[0], (), [0, 0], True, id="valley"),
        pytest.param(lambda x: x @ x - np.linalg.norm(x), (), [0, 0], True, id="concave kink"),
        pytest.param(lambda x: x[0] ** 2 - x[1] ** 2, (), [0, 0], False, id="saddle"),
        pytest.param(lambda x: min(0, 0.1 - x[0]), (), [0, 0], False, id="plateau"),
        pytest.param(lambda x: min(0, 0.02 - x[0]), (), [0, 0], False, id="short plateau"),
        pytest.param(lambda x: min(abs(x[0]), 0.01 - x[0]), (), [0, 0], False, id="behind a rise"),
        pytest.param(lambda x: x[0], CIRCLE, [0.6, 0.8], True, id="along a circle"),
        pytest.param(lambda x: x[0], CIRCLE, [-1, 0], False, id="least on a circle"),
        pytest.param(lambda x: -2 * x[0] - x[1], DIAMOND, [0, 1], True, id="along an edge"),
        pytest.param(lambda x: -2 * x[0] - x[1], DIAMOND, [1, 0], False, id="least at a vertex"),
    ],
)
def test_only_a_local_fall_of_first_order_counts(cost, constraints, point, falls):
    model = Model(cost, np.ones(2), constraints)
    assert (find_fall(model, np.array(point, dtype=float)) is not None) == falls


def test_the_classic_method_keeps_its_tolerances():
    model = Model(lambda x: abs(x[0]), np.ones(1))
    classic = replace(model, method="classic")
    assert find_fall(model, np.array([0.005]))
    assert not find_fall(classic, np.array([0.005]))
    assert find_fall(classic, np.array([0.5]))


def test_the_suite_prints_the_chosen_seeds(capsys):
    run.main(["random", "--only", "1"])
    assert str(draw(1).state()[-1]) in capsys.readouterr().out
    run.main(["random", "--only", "0-2"])
    assert capsys.readouterr().out.count(" of 3 (target") == 3
    with pytest.raises(SystemExit, match="wild-row"):
        run.main(["random", "--only", "no-such-family"])
