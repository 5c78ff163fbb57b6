r"""
An antenna array with phase shifters
====================================

Steer sixteen antennas to 20°, with the lowest side lobes, while each has its own complex weight
:math:`w_k`. The amplifiers work well only near full power, so no modulus may be less than half of
the largest. That makes the problem nonconvex.

.. math::

    \min_w\ \max_{|\theta - 20| \ge 10} |a(\theta)^\top w|, \qquad
    a(20)^\top w = 1, \qquad \min_k |w_k| \ge \tfrac12 \max_k |w_k|
"""

import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

count, aim = 16, 20
angles = np.linspace(-90, 90, 361)


def steering(degrees):
    """The antennas stand half a wavelength apart."""
    return np.exp(1j * np.pi * np.multiply.outer(np.sin(np.deg2rad(degrees)), np.arange(count)))


aside = steering(angles[abs(angles - aim) >= 10])
uniform = steering(aim).conj() / count

w = dc.Variable(count, complex=True, name="w")
side_lobes = dc.max(abs(aside @ w))
limits = [steering(aim) @ w == 1, dc.min(abs(w)) >= dc.max(abs(w)) / 2]
result = dc.Problem(dc.Minimize(side_lobes), limits).solve(x0=uniform)
print(f"The design is {result.status}, with side lobes at {20 * np.log10(result.value):.1f} dB.")
print(f"Equal weights have them at {20 * np.log10(abs(aside @ uniform).max()):.1f} dB.")
print(result.active[side_lobes])

figure, ax = plt.subplots(figsize=(9, 4.5), layout="constrained")
for weights, label in ((uniform, "equal weights"), (result[w], "designed")):
    ax.plot(angles, 20 * np.log10(abs(steering(angles) @ weights) + 1e-9), label=label)
ax.set(xlabel="angle in degrees", ylabel="gain in dB", ylim=(-50, 3))
ax.legend()
figure.savefig("antenna_array.png")
print("Saved antenna_array.png")
