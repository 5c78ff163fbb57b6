"""Every name, member, argument and option that a release offered is still there.

A new release adds a file ``names_<commit>.txt``. The files of earlier ones never change.
"""

import inspect
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import dcmodel as dc

TABLES = sorted(Path(__file__).parent.glob("names_*.txt"))
POINT = np.array([[0.7, 0.2], [0.2, 0.4]])
ROW = POINT[0]

# NumPy's functions are called on one matrix, unless they have a row here.
CALLS = {
    **dict.fromkeys(
        (
            *("hypot", "logaddexp", "heaviside", "fmax", "fmin", "rel_entr", "kl_div", "dot"),
            *("vdot", "inner", "outer", "tensordot", "kron", "solve", "append"),
        ),
        lambda f, X: f(X, POINT.T + 1),
    ),
    **dict.fromkeys(
        ("percentile", "matrix_power", "roll", "repeat", "tile", "take", "expand_dims", "pad"),
        lambda f, X: f(X, 1),
    ),
    **dict.fromkeys(
        ("concatenate", "block", "column_stack", "multi_dot"), lambda f, X: f([X, POINT])
    ),
    **dict.fromkeys(("convolve", "correlate"), lambda f, X: f(X[1], ROW)),
    **dict.fromkeys(("split", "array_split"), lambda f, X: f(X, 2)[1]),
    **dict.fromkeys(("moveaxis", "swapaxes"), lambda f, X: f(X, 0, 1)),
    "arccosh": lambda f, X: f(X + 1),
    "broadcast_to": lambda f, X: f(X, (3, 2, 2)),
    "delete": lambda f, X: f(X, 1),
    "einsum": lambda f, X: f("ij,j", X, ROW),
    "gradient": lambda f, X: f(X[0]),
    "polyval": lambda f, X: f(ROW, X),
    "select": lambda f, X: f([X > 0.3], [X], 0.3),
    "svd": lambda f, X: f(X, compute_uv=False),
    "take_along_axis": lambda f, X: f(X, np.array([[1], [0]]), 1),
}
LIBRARIES = {"np": np, "np.linalg": np.linalg, "special": special}


def entries(table):
    """The owner, the name and the arguments, if it has any, of each line."""
    for line in table.read_text().splitlines()[1:]:
        path, bracket, arguments = line.removesuffix(")").partition("(")
        owner, _, name = path.rpartition(".")
        yield owner, name, arguments.replace(",", " ").split() if bracket else None


@pytest.fixture(scope="module")
def owners():
    x = dc.Variable(2, bounds=(0, 9))
    floor = x[0] >= 2
    kink = abs(x - 1)
    problem = dc.Problem(dc.Minimize(dc.sum(kink)), [floor])
    result = problem.solve(x0=[5, 5], keep_models=True)
    return {
        "dc": dc,
        "Activity": result.active,
        "Binding": result.active[floor],
        "Bundle": result.bundle,
        "Certificate": result.certificate,
        "Constraint": floor,
        "DCModel": result.model,
        "Expression": kink,
        "History": result.history,
        "Kink": result.active[kink],
        "Maximize": dc.Maximize(x[0]),
        "Minimize": problem.objective,
        "Oracle": problem.oracle,
        "Parameter": dc.Parameter(),
        "Problem": problem,
        "Record": result.history[0],
        "Result": result,
        "Snapshot": result.snapshots[0],
        "Snapshots": result.snapshots,
        "Status": dc.Status,
        "Variable": x,
        "Verdict": problem.check([2, 1]),
    }


def takes(function, arguments):
    """Whether each argument keeps its name and its place, and no further one is required."""
    signature = inspect.signature(function)
    named = [argument for argument in arguments if not argument.startswith("*")]
    starred = [k for k, argument in enumerate(arguments) if argument.startswith("*")]
    positional = [argument.rstrip("=") for argument in arguments[: min(starred, default=None)]]
    try:
        signature.bind(**{argument: None for argument in named if not argument.endswith("=")})
        signature.bind(**{argument.rstrip("="): None for argument in named})
    except TypeError:
        return False
    # Some functions take any keyword, only to explain that it is misspelt.
    declared = all(argument.rstrip("=") in signature.parameters for argument in named)
    places = [p.name for p in signature.parameters.values() if p.kind is p.POSITIONAL_OR_KEYWORD]
    stars = {str(p).split(":")[0].count("*") for p in signature.parameters.values()}
    variadic = all(a.count("*") in stars for a in arguments if a.startswith("*") and a != "*")
    return declared and variadic and places[: len(positional)] == positional


def test_each_release_has_a_table():
    assert {"names_7a943d7", "names_3cc4327"} <= {table.stem for table in TABLES}


@pytest.mark.parametrize("table", TABLES, ids=lambda table: table.stem)
def test_names_and_arguments(table, owners):
    broken = []
    for owner, name, arguments in entries(table):
        if owner in LIBRARIES:
            continue
        if not hasattr(owners[owner], name):
            broken.append(f"{owner}.{name} is gone")
        elif arguments is not None and not takes(getattr(owners[owner], name), arguments):
            broken.append(f"{owner}.{name} no longer takes {arguments}")
    assert not broken


@pytest.mark.parametrize("table", TABLES, ids=lambda table: table.stem)
def test_functions_of_numpy(table):
    X = dc.Variable((2, 2), value=POINT)
    for owner, name, _ in entries(table):
        if owner in LIBRARIES:
            function = getattr(LIBRARIES[owner], name)
            call = CALLS.get(name, lambda f, X: f(X))
            np.testing.assert_allclose(call(function, X).value, call(function, POINT), err_msg=name)
