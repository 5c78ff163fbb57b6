r"""
A model in SymPy
================

A model written in SymPy: a nonsmooth Rosenbrock valley, within the unit disc.

SymPy expressions and relations go straight into a problem, and symbols stand for the variables.

.. math::

    \min_{a,\,b}\ 2 |b - a^2| + (1 - a)^2 \quad \text{subject to} \quad a^2 + b^2 \le 1
"""

import sympy

import dcmodel as dc

a, b = sympy.symbols("a b")
f = 2 * sympy.Abs(b - a**2) + (1 - a) ** 2
disc = a**2 + b**2 <= 1

problem = dc.Problem(dc.Minimize(f), [disc])
result = problem.solve(x0={a: -0.8, b: -0.4})
print(problem, result, sep="\n\n")

# The solution lies where the valley b = a**2 leaves the disc, which SymPy can find exactly.
exact = max(sympy.solveset(a**2 + a**4 - 1, a, sympy.Reals))
print(f"\na = {result[a]:.10f}, and exactly {exact} = {float(exact):.10f}")
print(f"The multiplier of the disc is {problem.constraints[0].dual_value:.6f}.")

problem.plot().figure.savefig("sympy_model.png")
print("Saved sympy_model.png")
