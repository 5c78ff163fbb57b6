"""Under a cap on memory, huge models are refused by name and large sparse ones are solved."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import dcmodel as dc

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap on memory")

SCRIPT = """
import json, resource
import numpy as np
import dcmodel as dc

used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))
x, data = dc.Variable(100_000, name="x"), np.linspace(0, 1, 100_000)
y, z = dc.Variable(20_000, name="y"), dc.Variable((30_000, 2), name="z")
models = {
    "broadcast": lambda: [dc.sum(abs(x[:, None] - x))],
    "broadcast with data": lambda: [dc.sum(abs(x[:, None] - data))],
    "broadcast product": lambda: [dc.sum(abs(x[:, None] * data))],
    "broadcast maximum": lambda: [dc.sum(dc.maximum(x[:, None], data))],
    "outer product": lambda: [dc.sum(abs(z @ z.T))],
    "constraint": lambda: [dc.sum(x), x[:, None] <= data],
    "variable": lambda: [dc.sum(dc.Variable((100_000, 100_000), name="x"))],
    "dense Jacobian": lambda: [dc.sum(abs(x - dc.mean(dc.sin(x)) - data))],
    "dense Hessian": lambda: [dc.sum_squares(y - 1) + dc.logsumexp(y)],
    "many unknowns": lambda: [dc.sum(abs(dc.Variable(1_500_000, name="w") - 1))],
    "many starts": lambda: [abs(dc.Variable())],
    "sparse": lambda: [dc.sum(abs(y - 1)) + dc.sum_squares(dc.diff(y))],
}
for name, build in models.items():
    budget = 1 if name == "dense Jacobian" else 30
    try:
        f, *constraints = build()
        problem, starts = dc.Problem(dc.Minimize(f), constraints), {"many starts": 10**8}.get(name)
        answer = problem.solve(max_evaluations=budget, starts=starts).status
    except Exception as error:
        answer = f"{'refused' if isinstance(error, dc.Error) else type(error).__name__}: {error}"
    print(json.dumps([name, answer]), flush=True)
"""


@pytest.fixture(scope="module")
def answers():
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        capture_output=True,
        text=True,
        timeout=120,
        cwd=Path(dc.__file__).parents[1],
        env=os.environ | threads,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return dict(map(json.loads, done.stdout.splitlines()))


@pytest.mark.parametrize(
    "name",
    [
        "broadcast",
        "broadcast with data",
        "broadcast product",
        "broadcast maximum",
        "constraint",
        "variable",
    ],
)
def test_huge_array_is_refused_with_its_term_and_size(answers, name):
    assert answers[name].startswith("refused") and "(100000, 100000)" in answers[name]


def test_huge_matrix_product_is_refused(answers):
    assert answers["outer product"].startswith("refused") and "z @ z.T" in answers["outer product"]


def test_a_solve_that_cannot_fit_is_refused(answers):
    assert (
        answers["many unknowns"].startswith("refused") and "1,500,000" in answers["many unknowns"]
    )
    assert answers["many starts"].startswith("refused") and "fewer starts" in answers["many starts"]


def test_huge_jacobian_is_refused_or_avoided(answers):
    answer = answers["dense Jacobian"]
    assert answer in set(dc.Status) or (answer.startswith("refused") and "mean(" in answer)


@pytest.mark.parametrize("name", ["sparse", "dense Hessian"])
def test_large_model_needs_no_dense_square_matrix(answers, name):
    assert answers[name] == "stationary"
