"""A solve leaves the process, and other libraries' meanings, as they were."""

import copy
import math
import pickle
import sys
import warnings
from importlib.metadata import version

import numpy as np
import pytest
import sympy
from support import assert_certified, funnel, minimise

import dcmodel as dc


def test_the_warning_filters_are_never_touched(monkeypatch):
    """Another thread would see any change, however brief."""

    def solve():
        f = funnel(dc.Variable(2, bounds=(-3, 3)))
        minimise(f, 1.0, starts=4, hops=1, warm_up=True)
        minimise(f, 1.0, starts=4, callback=lambda _: True)

    solve()  # Imports may add filters of their own.
    real, callers = warnings.catch_warnings.__enter__, []

    def enter(self):
        callers.append(sys._getframe(1).f_globals["__name__"])
        return real(self)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        monkeypatch.setattr(warnings.catch_warnings, "__enter__", enter)
        solve()
    assert not [name for name in callers if name.startswith("dcmodel")]


def test_system_exit_ends_a_multistart():
    def fun(v):
        return (v**2, 2 * v) if v < 5 else sys.exit(3)

    problem = dc.Problem(dc.Minimize(dc.external(fun, dc.Variable())))
    with pytest.raises(SystemExit):
        problem.solve(starts=[1, 9, 2])
    assert len(problem.result.runs) == 1


def test_a_copied_result_keeps_its_parameters_values():
    x, p = dc.Variable(), dc.Parameter(value=3)
    result = minimise(abs(x - p))
    copies = pickle.loads(pickle.dumps(result)), copy.deepcopy(result)
    p.value = 5
    assert [other[x * p] for other in copies] == pytest.approx([9, 9])


def test_the_version_is_the_packages():
    assert dc.__version__ == version("dcmodel")


def test_an_exported_symbol_does_not_pass_for_its_variable():
    a = dc.Variable(2, name="a")
    with pytest.raises(dc.Error, match="a_1 looks like an export"):
        dc.Problem(dc.Minimize((a[1] ** 2).to_sympy()), [a >= 1])


def test_a_matrix_symbol_counts_from_both_ends():
    X = sympy.MatrixSymbol("X", 2, 1)
    assert minimise((X[1, 0] - 3) ** 2, None, [X[-1, 0] <= 1]).value == pytest.approx(4)


def test_sympy_keeps_its_meaning_outside_the_usual_range():
    u, k = sympy.symbols("u k")
    assert dc.compile(sympy.factorial(u))([-0.3])[0] == pytest.approx(math.gamma(0.7))
    assert np.isnan(dc.compile(sympy.im(sympy.asin(u)) + u)([4.0])[0])
    with pytest.raises(dc.Error, match="closed form"):
        dc.compile(sympy.Sum(u**k, (k, 0, sympy.oo)))


@pytest.mark.parametrize("name", ["local", "xabs", "vocal_2"])
def test_latex_reads_no_accent_into_a_name(name):
    assert name in (dc.Variable(name=name) + 1)._repr_latex_().replace("\\_", "_")


def test_a_black_box_constraint_beside_a_variable_that_only_a_budget_holds():
    w = dc.Variable(2)
    risk = dc.external(lambda v: (4 * abs(v[0]), [4 * np.sign(v[0]), 0]), w)
    result = minimise(-w[0], [0.1, 0.9], [risk <= 1, dc.sum(w) == 1])
    assert_certified(result)
    assert result.x == pytest.approx([0.25, 0.75], abs=1e-5)
