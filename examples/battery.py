r"""
A battery behind a meter
========================

Plan a week of hourly charging for a house with solar panels.

The cells clip each request to their capacity, each way loses 5%, and power sells for less than it
costs. The model is the loop that would simulate it, with :math:`q_t = s_{t+1} - s_t` and the load
:math:`\ell_t`.

.. math::

    \min_{|u_t| \le 3}\ \sum_t \max(p_t g_t,\ 0.05\, g_t), \qquad
    s_{t+1} = \text{clip}(s_t + u_t, 0, 10), \qquad g_t = \ell_t + \max(q_t / 0.95,\ 0.95\, q_t)
"""

import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

hours = np.arange(7 * 24)
rng = np.random.default_rng(0)
sun = np.maximum(-np.cos(2 * np.pi * hours / 24), 0) * np.repeat(rng.uniform(1, 5, 7), 24)
load = 1.5 + 0.3 * rng.normal(size=len(hours)) - sun
price = 0.25 + 0.1 * np.sin(2 * np.pi * (hours - 13) / 24)


def simulate(request):
    charges, bill = [5.0], 0.0
    for t in hours:
        charges.append(np.clip(charges[t] + request[t], 0, 10))
        flow = charges[t + 1] - charges[t]
        grid = load[t] + np.where(flow > 0, flow / 0.95, 0.95 * flow)
        bill = bill + np.where(grid > 0, price[t] * grid, 0.05 * grid)
    return bill, charges


request = dc.Variable(len(hours), name="request", bounds=(-3, 3))
result = dc.Problem(dc.Minimize(simulate(request)[0])).solve()
bill, charges = simulate(result[request])
print(f"The solve is {result.status}, after {result.evaluations} evaluations.")
print(f"The bill is {bill:.2f}, and {simulate(0 * hours)[0]:.2f} with the battery idle.")

figure, (top, bottom) = plt.subplots(2, figsize=(10, 5), sharex=True, layout="constrained")
top.plot(hours, load, label="load less sun, kW")
top.plot(hours, 10 * price, label="price of 10 kWh")
top.legend(ncols=2)
bottom.fill_between(np.arange(len(charges)), charges, alpha=0.6)
bottom.set(xlabel="hour", ylabel="charge, kWh")
figure.savefig("battery.png")
print("Saved battery.png")
