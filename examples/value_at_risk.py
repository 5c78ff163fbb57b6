r"""
Value at risk
=============

Choose the portfolio whose loss is least on all but the worst 5% of days. That quantile is not
convex, so it is usual to minimise the mean of those worst days, the CVaR, in its place. Here that
is only the start. The returns are simulated. The picture also shows the price: a quantile does not
care how bad the worst days are.

.. math::

    \min_{w \ge 0}\ \text{quantile}_{0.95}(-Rw) \quad \text{subject to} \quad \sum_j w_j = 1
"""

import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

DAYS, ASSETS = 500, 8

rng = np.random.default_rng(0)
market = rng.standard_t(4, (DAYS, 1)) * rng.uniform(0.1, 0.6, ASSETS)
crashes = 6 * (rng.random((DAYS, ASSETS)) < np.linspace(0, 0.02, ASSETS))
returns = 0.05 + market + rng.normal(0, np.linspace(1.5, 0.4, ASSETS), (DAYS, ASSETS)) - crashes

weights = dc.Variable(ASSETS, name="weights", bounds=(0, 1))
loss, invested = -returns @ weights, [dc.sum(weights) == 1]
at_risk = dc.quantile(loss, 0.95)
convex = dc.Problem(dc.Minimize(dc.sum_largest(loss, DAYS // 20)), invested).solve()
result = dc.Problem(dc.Minimize(at_risk), invested).solve(hops=4)
print(result, end="\n\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
for shift, name, found in ((-0.2, "least CVaR", convex), (0.2, "least value at risk", result)):
    print(f"{name}: the value at risk is {found[at_risk]:.3f}%")
    left.bar(np.arange(ASSETS) + shift, found[weights], 0.4, label=name)
    right.plot(np.linspace(0, 1, DAYS)[-100:], np.sort(found[loss])[-100:])
right.axvline(0.95, color="grey", lw=0.8)
left.set(xlabel="asset, from volatile to prone to crashes", ylabel="weight")
right.set(xlabel="share of days", ylabel="loss (%)", title="The worst fifth of the days")
left.legend()
figure.savefig("value_at_risk.png")
print("Saved value_at_risk.png")
