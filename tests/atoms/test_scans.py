"""Running sums and filters, against NumPy and SciPy."""

import tracemalloc

import numpy as np
import pytest
import scipy
from scipy import signal

import dcmodel as dc

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("count", [1, 2, 3, 6, 7, 33])
@pytest.mark.parametrize("axis", [0, 1])
def test_running_functions(count, axis):
    point = np.random.default_rng(count).normal(size=(count, 2) if axis == 0 else (2, count))
    x = dc.Variable(point.shape, value=point)
    assert np.cumsum(x, axis).value == pytest.approx(np.cumsum(point, axis))
    assert np.array_equal(dc.cummax(x, axis).value, np.maximum.accumulate(point, axis))


@pytest.mark.parametrize(("zeros", "poles"), [(1, 1), (3, 1), (1, 2), (2, 4), (4, 3)])
@pytest.mark.parametrize(("shape", "axis"), [((23,), -1), ((2,), 0), ((2, 9, 3), 1)])
def test_a_filter_and_its_slopes_in_every_argument(zeros, poles, shape, axis):
    rng, state = np.random.default_rng(1), list(shape)
    state[axis] = max(zeros, poles) - 1
    values = [rng.normal(size=s) for s in (zeros, poles, shape, state)]
    values[1] = np.append(2, values[1][1:] / 3)
    weights, last = rng.normal(size=shape), rng.normal(size=state)

    def score(lfilter, b, a, x, zi):
        y, final = lfilter(b, a, x, axis, zi)
        return np.sum(weights * (y + lfilter(b, a, x, axis))) + np.sum(last * final)

    variables = [dc.Variable(value.shape) for value in values]
    point = np.concatenate([value.ravel() for value in values])
    value, slope = dc.compile(score(dc.lfilter, *variables), variables)(point)
    assert value == pytest.approx(score(signal.lfilter, *values))
    moves = [rng.normal(size=value.shape) for value in values]
    up, down = (
        score(signal.lfilter, *(v + h * m for v, m in zip(values, moves, strict=True)))
        for h in (1e-6, -1e-6)
    )
    along = slope @ np.concatenate([move.ravel() for move in moves])
    assert along == pytest.approx((up - down) / 2e-6, rel=1e-6)


def test_the_slopes_of_a_sharp_filter():
    b, a = signal.butter(4, 0.05)
    x, weights = dc.Variable(2000), RNG.normal(size=2000)
    slope = dc.compile(weights @ dc.lfilter(b, a, x))(np.zeros(2000))[1]
    assert slope == pytest.approx(signal.lfilter(b, a, weights[::-1])[::-1], abs=1e-6)


@pytest.mark.parametrize(
    ("b", "a"),
    [
        signal.butter(6, 0.03),
        signal.butter(8, 0.05),
        signal.cheby1(5, 1, 0.1),
        ([1], np.r_[1, np.zeros(47), -0.9]),
        ([1, 2], np.poly([0.9] * 4)),
        ([1], [2, -1, 0, 0, 0]),
    ],
)
def test_the_slopes_of_a_filter_with_many_poles(b, a):
    weights = np.random.default_rng(3).normal(size=1000)
    slope = dc.compile(weights @ dc.lfilter(b, a, dc.Variable(1000)))(np.zeros(1000))[1]
    exact = signal.lfilter(b, a, weights[::-1])[::-1]
    assert slope == pytest.approx(exact, abs=1e-6 * np.abs(exact).max())


def test_a_filter_is_identified_in_spite_of_outliers():
    u = np.random.default_rng(2).normal(size=400)
    y = signal.lfilter([0.5], [1, -1.2, 0.5], u) + 9 * (np.arange(400) % 37 == 0)
    p = dc.Variable(3, name="p")
    fit = dc.lfilter(p[:1], dc.hstack([1, p[1:]]), u)
    result = dc.Problem(dc.Minimize(dc.norm(fit - y, 1))).solve([1, -0.5, 0])
    assert result.success and result.x == pytest.approx([0.5, -1.2, 0.5], abs=1e-6)
    assert str(fit).startswith("lfilter(p[:1], ")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: dc.lfilter([1], [0, 1], x), r"a\[0\]"),
        (lambda x: dc.lfilter([[1]], [1], x), "vector"),
        (lambda x: dc.lfilter([1], [1], x[0]), "series"),
        (lambda x: dc.lfilter([1], [1, 2], x, zi=[1, 2]), r"shape \(1,\)"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(dc.Error, match=words):
        call(dc.Variable(5))


@pytest.mark.skipif(scipy.__version__.startswith("1.14"), reason="its C code replaces our error")
def test_scipys_own_filter_points_to_ours():
    with pytest.raises(dc.Error, match=r"dc\.lfilter"):
        signal.lfilter([1], [1, 0.5], dc.Variable(5))


@pytest.mark.parametrize("loss", [np.square, np.abs])
def test_a_long_series_is_fitted_in_linear_memory(loss):
    u = np.random.default_rng(4).normal(size=20_000)
    y = signal.lfilter([0.5], [1, -0.7], u)
    p = dc.Variable(2, bounds=(-0.9, 0.9))
    problem = dc.Problem(dc.Minimize(dc.sum(loss(dc.lfilter(p[:1], [1, p[1]], u) - y))))
    tracemalloc.start()
    try:
        result = problem.solve([0.3, -0.5])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.success and result.x == pytest.approx([0.5, -0.7], abs=1e-6)
    assert peak < 10_000 * len(u)
