r"""
The best line, with a proof
===========================

Two laws are mixed in these data, and a capped loss has a minimum at each of them and at many chance
alignments. A local solve from least squares misses the best. The global search needs no
start and no bounds, and the column of years is left as it is.

.. math::

    \min_{a, b}\ \sum_i \min(|a\, t_i + b - y_i|,\ 1)
"""

import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

rng = np.random.default_rng(0)
years = np.append(rng.uniform(1980, 2005, 220), rng.uniform(1990, 2020, 180))
y = np.where(np.arange(400) < 220, 0.5 * (years - 1980), 14 - 0.2 * (years - 1980))
y += 0.4 * rng.normal(size=400)

a, b = dc.Variable(name="a"), dc.Variable(name="b")
problem = dc.Problem(dc.Minimize(dc.sum(dc.minimum(abs(a * years + b - y), 1))))
local = problem.solve(x0=np.polyfit(years, y, 1))
result = problem.solve(globally=True)
print(f"A local solve ends at {local.value:.2f}.")
print(result)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
left.plot(years, y, ".", color="grey", ms=4)
ends = np.array([1980, 2020])
for name, found in (("global optimum", result), ("local solve", local)):
    left.plot(ends, found[a] * ends + found[b], lw=2, label=name)
left.set(xlabel="year", ylabel="y")
left.legend()
result.plot(right)
figure.savefig("proved_fit.png")
print("Saved proved_fit.png")
