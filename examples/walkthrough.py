"""A walk through the bundle and the DC model, on a function of two variables.

To see the model at an earlier step, stop there: with max_evaluations, or with a callback that
returns True. The picture is saved as walkthrough.png, or under the name that is given:

    python examples/walkthrough.py docs/images/model.png
"""

import sys

import matplotlib.pyplot as plt
from PIL import Image

import dcmodel as dc

x, y = dc.Variable(name="x"), dc.Variable(name="y")
f = dc.max(x**2 / 2 - 1, 1 - x**2) + abs(y - x / 2) + (x - 1) ** 2 / 8
problem = dc.Problem(dc.Minimize(f))

# The classic method builds its model from the bundle alone. It keeps the concave pieces that lie
# within epsilon of the centre, so a large epsilon leaves more of them to look at.
early = {"x0": {x: -2, y: 1}, "method": "classic", "epsilon": 2.0}
problem.solve(**early, max_evaluations=6)
bundle, model = problem.bundle, problem.model
print("1. Each element of the bundle is a tangent plane of f. At the centre, those of I+ lie below")
print("   f, as for a convex function, and those of I- lie above it.\n")
print(bundle.to_dataframe().drop(columns="aggregate").round(3).to_string())

print("\n2. The largest plane of I+ is convex, the least of I- is concave, and p blends them.\n")
print(model)

print("\n3. Each plane of I- gives one convex subproblem, and the best of them is the step.\n")
for k in range(bundle.minus.sum()):
    subproblem = model.subproblem(k)
    value = subproblem.solve(solver="CLARABEL")
    print(f"   P({k}): value {value:.5f} at d = {subproblem.var_dict['d'].value.round(4)}")
step = model.minimize()
actual = problem.oracle(bundle.center + step)[0] - bundle.values[0]
print(f"   The step {step.round(4)} changes the model by {model(step):.4f} and f by {actual:.4f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5), layout="constrained")
# A picture keeps the limits that its axes already have.
left.set(xlim=(-2.5, 2.5), ylim=(-1.7, 1.7))
right.set(xlim=(-2.3, 1.7), ylim=(-1.2, 3.2))
problem.plot(ax=left).set_title("f, the path and the bundle after 6 evaluations")
problem.plot_model(ax=right).set_title("f and its DC model, along the dashed line")
left.axline(bundle.center, bundle.center + step, color="black", ls="--", lw=0.8)
arrow = {"arrowstyle": "-|>", "color": "#009e73", "lw": 2, "shrinkB": 0}
left.annotate("", bundle.center + step, bundle.center, arrowprops=arrow)

stopped = problem.solve(**early, callback=lambda record: record.accepted and record.value < 1.5)
print(f"\n4. A callback stops the solve where f first falls below 1.5: f = {stopped.value:.4f}.")

result = problem.solve()
print("\n5. Solving again goes on from there, here with the default method.\n")
print(result)

best = problem.solve(starts=[[-2, 0], [2, 0]])
print("\n6. That minimum is a local one. More starts find the other valley.\n")
print(best)

name = sys.argv[1] if len(sys.argv) > 1 else "walkthrough.png"
figure.savefig(name)
if name.endswith(".png"):  # With a palette, the file is a fraction of the size.
    Image.open(name).convert("RGB").quantize(256, kmeans=1).save(name)
print("Saved", name)
