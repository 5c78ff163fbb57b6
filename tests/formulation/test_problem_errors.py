"""Bad input to a problem or a solve is refused at the call, with its cause."""

import numpy as np
import pytest
from support import minimise

import dcmodel as dc


def refused(pattern, slip):
    with pytest.raises(dc.Error, match=pattern) as caught:
        slip(dc.Variable(2, name="x"))
    assert isinstance(caught.value, ValueError | TypeError)


def constrained(x, constraints):
    return dc.Problem(dc.Minimize(x @ x), constraints)


SLIPS = {
    "vector objective": (r"dc\.sum", lambda x: dc.Minimize(abs(x))),
    "text objective": ("(?i)str|text", lambda x: dc.Minimize("x**2")),
    "no direction": ("Minimize", lambda x: dc.Problem(x @ x)),
    "no variables": ("variable", lambda x: dc.Problem(dc.Minimize(3))),
    "constraint as objective": ("(?i)constraint|condition", lambda x: dc.Minimize(x[0] <= 1)),
    "long start": (r"\(3,\)", lambda x: minimise(x @ x, [1, 2, 3])),
    "column start": (r"\(2, 1\)", lambda x: minimise(x @ x, [[1], [2]])),
    "ragged start": ("x0", lambda x: minimise(x @ x, [[1], [2, 3]])),
    "nan start": ("x0", lambda x: minimise(x @ x, [1, np.nan])),
    "infinite start": ("x0", lambda x: minimise(x @ x, np.inf)),
    "complex start": ("complex", lambda x: minimise(x @ x, [1j, 0])),
    "text start": ("x0", lambda x: minimise(x @ x, "1")),
    "unknown name as key": ("key", lambda x: minimise(x @ x, {"w": 1})),
    "stranger as key": ("y", lambda x: minimise(x @ x, {dc.Variable(name="y"): 1})),
    "entry as key": ("key", lambda x: minimise(x @ x, {x[0]: 1})),
    "start on a pole": (r"x\[0\]", lambda x: minimise(1 / x[0], [0, 0])),
    "start outside a constraint's domain": (
        "log",
        lambda x: minimise(x @ x, -1, [dc.log(x) >= 0]),
    ),
    "crossed bounds": ("bound", lambda x: dc.Variable(2, bounds=([0, 2], 1))),
    "nan bound": ("(?i)nan", lambda x: dc.Variable(bounds=(np.nan, 1))),
    "bounds of the wrong shape": ("shape", lambda x: dc.Variable(2, bounds=([0, 0, 0], 1))),
    "empty parameter": ("rate", lambda x: minimise(dc.Parameter(name="rate") * x[0])),
    "empty parameter in a constraint": (
        "rate",
        lambda x: minimise(x @ x, 0, [x >= dc.Parameter(name="rate")]),
    ),
    "parameter of the wrong shape": ("shape", lambda x: dc.Parameter(2, value=[1, 2, 3])),
    "less than": ("<=", lambda x: constrained(x, [x < 1])),
    "greater than": (">=", lambda x: constrained(x, [x > 1])),
    "not equal": ("!=", lambda x: constrained(x, [x != 1])),
    "chain": ("(?i)chain|two", lambda x: constrained(x, [0 <= x <= 1])),
    "true": ("True", lambda x: constrained(x, [True])),
    "false": ("False", lambda x: constrained(x, [np.False_])),
    "bare expression": ("<=", lambda x: constrained(x, [x[0] - 1])),
    "starts of the wrong width": ("starts", lambda x: minimise(x @ x, starts=np.ones((4, 3)))),
    "no starts": ("starts", lambda x: minimise(x @ x, starts=[])),
    "result by number": (r"result\[x\]", lambda x: minimise(x @ x)[0]),
    "result of a stranger": ("y", lambda x: minimise(x @ x)[dc.Variable(name="y")]),
    "oracle at a long point": ("2 entries", lambda x: dc.compile(x @ x)([1, 2, 3])),
    "variable left out": ("x", lambda x: dc.compile(x @ x, variables=[dc.Variable()])),
}


@pytest.mark.parametrize("name", SLIPS)
def test_slips(name):
    refused(*SLIPS[name])


BAD_OPTIONS = {
    "method": ["newton", 1],
    "epsilon": [0, -1, np.nan, np.inf, "1"],
    "delta": [0, True],
    "descent": [0, 1],
    "reduction": [0, 1],
    "increase": [1],
    "balance": [0, 1.5],
    "bundle_size": [1, 4.5],
    "max_evaluations": [0, 2.5],
    "time_limit": [-1, np.nan],
    "verbose": ["yes"],
    "callback": [3],
    "starts": [0, 2.5, "many"],
    "n_jobs": [0, 1.5],
    "seed": [-1, "a"],
    "unheard_of": [1],
}


@pytest.mark.parametrize("name", BAD_OPTIONS)
def test_bad_options(name):
    for value in BAD_OPTIONS[name]:
        refused(name, lambda x, value=value: minimise(x @ x, **{name: value}))


@pytest.mark.parametrize(
    ("slip", "meant"), [("epsilom", "epsilon"), ("maxiter", "max_evaluations")]
)
def test_misspelt_option_gets_a_guess(slip, meant):
    refused(f"mean {meant}", lambda x: minimise(x @ x, **{slip: 1}))


@pytest.mark.parametrize(
    "answer",
    [1.0, None, (1.0, [1, 2, 3]), ([1, 2], [1, 2]), (1.0, None), ("1", [1, 2]), (1j, [1, 2])],
    ids=str,
)
def test_external_function_with_the_wrong_answer(answer):
    refused("external function", lambda x: minimise(dc.external(lambda v: answer, x)))


def test_refused_solve_leaves_the_last_result():
    x = dc.Variable()
    problem = dc.Problem(dc.Minimize(x - dc.log(x)))
    assert problem.result is problem.value is problem.status is problem.model is None
    result = problem.solve(2)
    with pytest.raises(dc.Error):
        problem.solve(-1)
    assert problem.result is result and x.value == result.x[0]


def test_a_masked_start_is_refused_as_masked_data_is():
    x, masked = dc.Variable(2), np.ma.array([1.0, 2.0], mask=[False, True])
    for options in ({"x0": masked}, {"x0": {x: masked}}, {"starts": masked[None]}):
        with pytest.raises(dc.Error, match="masked entries"):
            dc.Problem(dc.Minimize(dc.norm(x))).solve(**options)
