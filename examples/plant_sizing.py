r"""
Plant sizes, with a black box
=============================

Size four plants, when the cost of running them comes from another solver.

A linear program ships their output to the towns, and buys any shortfall. It is a black box to
dcmodel, and its multipliers are the subgradient. Building is cheaper at scale, so the whole is
nonconvex.

.. math::

    \min_{c \ge 0}\ \sum_i 250 (\sqrt{1 + c_i} - 1) + \text{shipping}(c)
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linprog

import dcmodel as dc

PLANTS, TOWNS, SHORTFALL = 4, 12, 150.0

rng = np.random.default_rng(3)
sites, towns = rng.uniform(0, 100, (PLANTS, 2)), rng.uniform(0, 100, (TOWNS, 2))
demand = rng.uniform(5, 20, TOWNS)
freight = np.linalg.norm(sites[:, None] - towns, axis=2)


def shipping(capacity):
    return linprog(
        np.append(freight, np.full(TOWNS, SHORTFALL)),
        A_ub=np.kron(np.eye(PLANTS, PLANTS + 1), np.ones(TOWNS)),
        b_ub=capacity,
        A_eq=np.tile(np.eye(TOWNS), PLANTS + 1),
        b_eq=demand,
    )


def running_cost(capacity):
    """The value and a subgradient, which is all that an external term must give."""
    plan = shipping(capacity)
    return plan.fun, plan.ineqlin.marginals


capacity = dc.Variable(PLANTS, name="capacity", bounds=(0, demand.sum()))
building = dc.sum(250 * (dc.sqrt(1 + capacity) - 1))
result = dc.Problem(dc.Minimize(building + dc.external(running_cost, capacity))).solve(x0=40)
print(result)

flows = shipping(capacity.value).x.reshape(-1, TOWNS)[:PLANTS]
figure, ax = plt.subplots(layout="constrained")
for plant, town in np.argwhere(flows > 0.01):
    ax.plot(*np.transpose([sites[plant], towns[town]]), color="grey", lw=flows[plant, town] / 6)
ax.scatter(*towns.T, s=5 * demand, zorder=2, label="towns")
ax.scatter(*sites.T, s=20 + 5 * capacity.value, marker="s", zorder=2, label="plants")
for site, size in zip(sites, capacity.value, strict=True):
    ax.annotate(f"{size:.0f}", site, xytext=(12, 8), textcoords="offset points")
ax.set(xlabel="km", ylabel="km", aspect="equal", title="Capacities and shipments")
figure.legend(loc="outside lower center", ncols=2)
figure.savefig("plant_sizing.png")
print("Saved plant_sizing.png")
