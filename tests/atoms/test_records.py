"""Every atom's record, part by part. A failure names the atom, and the test names the part."""

import pickle
import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import sympy
from support import differences

import dcmodel as dc
from dcmodel.atoms.conditions import AND, LESS, LESS_EQUAL, NOT, OR, WHERE
from dcmodel.atoms.kinks import MAXIMUM, MINIMUM, SUM_LARGEST, SUM_SMALLEST
from dcmodel.atoms.matrices import (
    LAMBDA_SUM_LARGEST,
    LAMBDA_SUM_SMALLEST,
    NUCLEAR,
    SIGMA_SUM,
    SOLVE,
    of_each_matrix,
)
from dcmodel.atoms.order import QUANTILE
from dcmodel.atoms.reductions import reduced
from dcmodel.compiler.lowering import compiled
from dcmodel.expressions.atom import ATOMS, Reduction, Smooth
from dcmodel.expressions.expression import op_of
from dcmodel.expressions.graph import symbols_of
from dcmodel.interop.cvxpy_translation import Translation
from dcmodel.tape.kink_steps import KinkStep

REFERENCE = (Path(__file__).parents[2] / "docs" / "reference.md").read_text(encoding="utf-8")
CONDITIONS = (LESS, LESS_EQUAL, AND, OR, NOT)
SPECIAL = {
    WHERE: lambda x: dc.where(x > 0.4, x, 0.4),
    SUM_LARGEST: lambda x: dc.sum_largest(x, 2),
    SUM_SMALLEST: lambda x: dc.sum_smallest(x, 2),
    QUANTILE: lambda x: dc.quantile(x, 0.4),
    MAXIMUM: lambda x: dc.maximum(x, x[::-1] / 2),
    MINIMUM: lambda x: dc.minimum(x, x[::-1] / 2),
    LAMBDA_SUM_LARGEST: lambda x: dc.lambda_sum_largest(three_by_three(x), 2),
    LAMBDA_SUM_SMALLEST: lambda x: of_each_matrix(LAMBDA_SUM_SMALLEST, three_by_three(x), 2),
    SIGMA_SUM: lambda x: np.linalg.svdvals(three_by_three(x))[:2].sum(),
    NUCLEAR: lambda x: dc.norm(three_by_three(x)[:2], "nuc"),
    SOLVE: lambda x: np.linalg.solve(x.reshape(2, 2), x[::-1].reshape(2, 2)),
}


def three_by_three(x):
    return dc.exp(x[:3, None] * x[1:])


def atoms(wanted=lambda atom: True):
    found = {name: a for name, a in ATOMS.items() if a not in CONDITIONS and wanted(a)}
    return pytest.mark.parametrize("atom", found.values(), ids=found)


def arguments(atom, x):
    """The atom takes x, and any further arguments are fixed."""
    count = len(atom.slopes) if isinstance(atom, Smooth) else 1
    count = len(atom.notation.needs) if atom.notation else count
    return [x, np.array([0.45, 1.3, 0.6, 2.0])][:count]


def applied(atom):
    """The atom on a variable whose value is in its domain and off its kinks."""
    for point in ([0.3, -0.7, 0.55, -0.2], [0.3, 0.7, 0.55, 0.2], [1.3, 2.7, 1.55, 2.2]):
        x = dc.Variable(4, name="x", value=point)
        if atom in SPECIAL:
            term = SPECIAL[atom](x)
        elif atom.of_matrices:
            term = atom.build(x[np.array([[1, 0], [2, 3]])])
        elif isinstance(atom, Reduction):
            term = reduced(atom, x, None, False)
        else:
            term = atom.build(*arguments(atom, x))
        if np.isfinite(term.value).all():
            return term, x
    pytest.fail(f"{atom.name} is finite at none of the points")


@atoms()
def test_lower_gives_the_value_and_its_gradient(atom):
    term, x = applied(atom)
    f, point = dc.sum(term), x.value.copy()
    value, gradient = dc.compile(f)(point)
    assert value == pytest.approx(f.value, rel=1e-13)

    def evaluated(y):
        x.value = y
        return f.value

    np.testing.assert_allclose(gradient, differences(evaluated, point), rtol=1e-6, atol=1e-8)


@atoms(lambda atom: isinstance(atom, Smooth))
def test_slopes_and_curvatures(atom):
    at, h = arguments(atom, applied(atom)[1].value), 1e-6

    def slope(i, us):
        return atom.slopes[i](atom.evaluate(*us), *us)

    for j in range(len(at)):
        below, above = ([u + step * (k == j) for k, u in enumerate(at)] for step in (-h, h))
        change = atom.evaluate(*above) - atom.evaluate(*below)
        np.testing.assert_allclose(slope(j, at), change / (2 * h), rtol=1e-6, atol=1e-8)
        for i in range(j + 1) if j == 0 or atom.name != "huber" else ():  # Its M is constant.
            curvature = atom.curvatures.get((i, j), lambda *_: 0.0)(atom.evaluate(*at), *at)
            change = slope(i, above) - slope(i, below)
            np.testing.assert_allclose(curvature, change / (2 * h), rtol=1e-6, atol=1e-8)


@atoms(lambda atom: isinstance(atom, Smooth) and len(atom.slopes) == 1)
def test_domain_and_pole(atom):
    u = np.arange(-3.0, 3.5, 0.5)
    with np.errstate(all="ignore"):
        y = atom.evaluate(u)
        steep = ~np.isnan(y) & ~np.isfinite(atom.slopes[0](y, u) + 0 * u)
    assert atom.domain or not np.isnan(y).any(), "it is NaN somewhere, so it needs a domain"
    assert not steep.any() or (atom.pole and not atom.pole[1](u[steep]).any()), "it needs a pole"


@atoms()
def test_sympy(atom):
    term, x = applied(atom)
    formula = dc.sum(term).to_sympy()
    values = dict(zip(symbols_of(x), map(sympy.Float, x.value), strict=True))
    assert float(formula.xreplace(values).doit()) == pytest.approx(np.sum(term.value), rel=1e-12)
    back = dc.compile(formula, symbols_of(x))
    assert back(x.value)[0] == pytest.approx(np.sum(term.value), rel=1e-12)


@atoms(lambda atom: atom.numpy)
def test_numpy(atom):
    x = applied(atom)[1]
    for function in atom.numpy:
        rest = [np.array([0.45, 1.3, 0.6, 2.0])] * (getattr(function, "nin", 1) - 1)
        np.testing.assert_allclose(function(x, *rest).value, function(x.value, *rest), rtol=1e-13)


@atoms(lambda atom: atom.cvxpy)
def test_cvxpy(atom):
    pending, point = [cp.atoms.atom.Atom], applied(atom)[1].value
    while (kind := pending.pop()).__name__ != atom.cvxpy:
        pending += kind.__subclasses__()
    x = cp.Variable(4, value=point)
    theirs = kind(*([x, 0.4] if atom in SPECIAL else arguments(atom, x)))
    translation = Translation(cp.Problem(cp.Minimize(cp.sum(theirs))))
    translation.variables[x.id].start_at(point)
    np.testing.assert_allclose(translation.expression(theirs).value, theirs.value, rtol=1e-12)


@atoms()
def test_printed_form_reads_back(atom):
    term, x = applied(atom)
    names = {a.name: a.build for a in ATOMS.values()} | {"norm": dc.norm, "inf": np.inf, "x": x}
    names |= {"svdvals": np.linalg.svdvals, "eigvalsh": lambda X: np.linalg.eigvalsh((X + X.T) / 2)}
    np.testing.assert_allclose(eval(str(term), names).value, term.value)


@atoms()
def test_a_kink_has_branching(atom):
    term, x = applied(atom)
    if atom.branching is None:
        assert not any(isinstance(step, KinkStep) for step in compiled([term], [x]).steps), (
            "it lowers to a kink"
        )
    else:
        result = dc.Problem(dc.Minimize(dc.sum(term))).solve(max_evaluations=1)
        assert result.active[term].branches.any() and str(term)[:20] in str(result.active[term])


@atoms(lambda atom: atom.notation is None)
def test_it_is_exported_and_in_the_reference(atom):
    name = str(applied(atom)[0]).partition("(")[0]
    assert re.search(rf"`{name}[`(]", REFERENCE)
    assert name in dc.__all__ or atom.numpy or hasattr(np.linalg, name), "it needs an export"


@atoms()
def test_pickle_keeps_the_record(atom):
    op = op_of(pickle.loads(pickle.dumps(applied(atom)[0])))
    assert getattr(op, "atom", op) is atom
