r"""
Which plants to run
===================

Five plants must meet a day's load. Each is off, or runs between 40% and all of its capacity, and
costs money to start. The kinks are written as they are: a start is the positive part of a change,
and a ramp limits an absolute value.

.. math::

    \min\ \sum_{i,t} r_i p_{it} + q_i p_{it}^2 + s_i \max(z_{it} - z_{i,t-1}, 0), \qquad
    0.4\, c_i z_{it} \le p_{it} \le c_i z_{it}, \qquad z_{it} \in \{0, 1\}
"""

import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

hours = np.arange(0, 24, 2)
load = 420 - 190 * np.cos(2 * np.pi * (hours - 3) / 24)
capacity = np.array([[250], [180], [120], [80], [60]])
rate = np.array([[18], [22], [27], [34], [42]])
start_up = np.array([[3000], [1500], [700], [250], [80]])

on = dc.Variable((5, len(hours)), boolean=True, name="on")
power = dc.Variable(on.shape, nonneg=True, name="power")
cost = dc.sum(rate * power + 0.02 * power**2) + dc.sum(start_up * dc.pos(dc.diff(on)))
limits = [
    power.sum(axis=0) == load,
    power <= capacity * on,
    power >= 0.4 * capacity * on,
    abs(dc.diff(power)) <= 0.6 * capacity,
]
result = dc.Problem(dc.Minimize(cost), limits).solve()
print(f"The plan is {result.status}: it costs {result.value:,.0f}.")
print(f"No plan costs less than {result.bound:,.0f}.")
print("With the plants held on or off, the price of load is", -limits[0].dual_value.round(1))

figure, ax = plt.subplots(figsize=(9, 4.5), layout="constrained")
below = np.cumsum(result[power], axis=0) - result[power]
for size, output, base in zip(capacity.ravel(), result[power], below, strict=True):
    ax.bar(hours, output, 1.9, bottom=base, align="edge", label=f"{size} MW")
ax.set(xlabel="hour", ylabel="MW")
ax.legend(title="plant")
figure.savefig("unit_commitment.png")
print("Saved unit_commitment.png")
