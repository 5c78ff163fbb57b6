r"""
A rational minimax fit
======================

The rational function of degrees (2, 2) that is closest to exp on [-1, 1] in the worst case.

At the best approximation the error equioscillates: it reaches its largest size, with alternating
signs, at one point more than there are coefficients. Those points are the maximum's tied branches.

.. math::

    \min_{p,\,q}\ \max_t \left| \frac{p_0 + p_1 t + p_2 t^2}{1 + q_0 t + q_1 t^2} - e^t \right|
"""

import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

t = np.linspace(-1, 1, 201)

p = dc.Variable(3, name="p")
q = dc.Variable(2, name="q")
error = (p[0] + p[1] * t + p[2] * t**2) / (1 + q[0] * t + q[1] * t**2) - np.exp(t)
worst = dc.norm(error, np.inf)
result = dc.Problem(dc.Minimize(worst)).solve(x0={p: [1, 1, 0.5], q: [0, 0]})
print(result)

peaks = result.active[worst].branches
print("\nThe error is largest at")
for place, size in zip(t[peaks], error.value[peaks], strict=True):
    print(f"  t = {place:5.2f}: {size:+.6e}")

figure, ax = plt.subplots(layout="constrained")
ax.plot(t, error.value, label="error")
ax.plot(t[peaks], error.value[peaks], "ko", label="tied branches")
ax.hlines([-result.value, result.value], -1, 1, colors="grey", linestyles=":")
ax.set(xlabel="t", ylabel="p(t) / q(t) - exp(t)")
figure.legend(loc="outside lower center", ncols=2)
figure.savefig("rational_minimax.png")
print("Saved rational_minimax.png")
