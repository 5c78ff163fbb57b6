r"""
Static output feedback
======================

Stabilise a helicopter that measures only its vertical speed.

The model is HE1 of the benchmark library COMPleib, which is unstable by
itself. A static output feedback K moves the eigenvalues of A + BKC, and the rightmost one decides.

.. math::

    \min_{|K_{ij}| \le 2}\ \max_i\ \text{Re}\, \lambda_i(A + BKC)
"""

import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

A = np.array(
    [
        [-0.0366, 0.0271, 0.0188, -0.4555],
        [0.0482, -1.01, 0.0024, -4.0208],
        [0.1002, 0.3681, -0.707, 1.42],
        [0, 0, 1, 0],
    ]
)
B = np.array([[0.4422, 0.1761], [3.5446, -7.5922], [-5.52, 4.49], [0, 0]])
C = np.array([[0, 1, 0, 0]])

K = dc.Variable((2, 1), name="K", bounds=(-2, 2))
closed = A + B @ K @ C
result = dc.Problem(dc.Minimize(dc.spectral_abscissa(closed))).solve()
print(result)
print(f"\nThe largest real part fell from {result.history[0].value:.4f} to {result.value:.4f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
times = np.linspace(0, 20, 400)
for name, matrix, marker in (("open loop", A, "x"), ("with feedback", closed.value, "o")):
    values, modes = np.linalg.eig(matrix)
    left.plot(values.real, values.imag, marker, label=name)
    pitch = np.exp(np.outer(times, values)) @ (modes[3] * np.linalg.solve(modes, [0, 0, 0, 1]))
    right.plot(times, pitch.real, label=name)
left.axvline(0, color="grey", lw=0.8)
left.set_xscale("symlog", linthresh=0.3)
left.set(xlabel="real part", ylabel="imaginary part", title="Eigenvalues")
right.set(xlabel="seconds", ylabel="pitch", ylim=(-3, 3), title="After a disturbance")
left.legend()
figure.savefig("output_feedback.png")
print("Saved output_feedback.png")
