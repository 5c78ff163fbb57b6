r"""
The DC model and the bundle
===========================

A walk through both, on the README's line with two wild readings. An argument names the file of
the picture.

.. math::

    \min_{a \ge 0,\,b}\ \sum_i \min(|a t_i + b - y_i|,\ 5)
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import dcmodel as dc

t = np.arange(8.0)
y = np.array([1, 3, 5, 7, 40, 11, 13, -20])
a, b = dc.Variable(name="a"), dc.Variable(name="b")
loss = dc.sum(dc.minimum(abs(a * t + b - y), 5))
problem = dc.Problem(dc.Minimize(loss), [a >= 0])
result = problem.solve(x0={a: 1, b: 0}, keep_models=True)
model = problem.model

print("1. The model keeps every kink. Each abs bends f up, and each cap bends it down.\n")
print(model)

d = np.array([-3.0, 0.0])
actual = problem.oracle(result.x + d)[0] - result.value
print(f"\n2. A move by {d} changes the convex part by {model.convex(d):.0f} and the concave")
print(f"   part by {model.concave(d):.0f}. Their sum is the change in f, {actual:.0f}.")

print("\n3. The caps' weights say which readings decide the fit.\n")
caps = result.active.to_dataframe().query("role == 'concave'")
print(caps[["entry", "branch", "distance", "weight"]].round(2).to_string(index=False))

print("\n4. There is a bundle and a model for each centre on the way.\n")
print(result.snapshots)

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5), layout="constrained")
# A picture keeps the limits that its axes already have.
left.set(xlim=(-0.3, 4.3), ylim=(-5, 7))
right.set(xlim=(-2, 2), ylim=(-16, 52))
problem.plot(ax=left).set_title("f, and the path of a default solve")
problem.plot_model([1, 0], ax=right).set_title("f and its DC model, along the dashed line")
left.axhline(b.value, color="black", ls="--", lw=0.8)

print("\n5. The classic method sees no formula. It builds its model from the bundle alone, and")
print("   each plane of I- gives one convex subproblem. Here is its third centre.\n")
classic = problem.solve(x0={a: 1, b: 0}, method="classic", keep_models=True).snapshots[2]
print(classic.bundle, classic.model, sep="\n")
for k in range(classic.bundle.minus.sum()):
    subproblem = classic.model.subproblem(k)
    value = subproblem.solve(solver="CLARABEL")
    print(f"   P({k}): value {value:.5f} at d = {subproblem.var_dict['d'].value.round(4)}")

name = sys.argv[1] if len(sys.argv) > 1 else "walkthrough.png"
figure.savefig(name)
if name.endswith(".png"):  # With a palette, the file is a fraction of the size.
    Image.open(name).convert("RGB").quantize(256, kmeans=1).save(name)
print("Saved", name)
