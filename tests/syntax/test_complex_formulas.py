"""Complex expressions against NumPy: values, slopes, printing and refusals."""

import copy
import pickle

import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
import sympy

import dcmodel as dc

RNG = np.random.default_rng(0)
la, fft = np.linalg, np.fft


def drawn(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


A, c, Z, v = drawn(3, 3), drawn(3), drawn(3, 3), drawn(3)
u = RNG.normal(size=3)

FORMULAS = [
    lambda x, z, M: (2 - 1j) * z - c + x,
    lambda x, z, M: -z * z[::-1] / (c + x) + x / z + z / x + z / c,
    lambda x, z, M: A @ x + M @ z + z @ A + x @ M + A.real @ z,
    lambda x, z, M: sp.csr_array(A) @ z + sp.csr_array(A) @ x + z @ sp.csr_array(A.real),
    lambda x, z, M: z[:, None] - z + x[:, None] * c,
    lambda x, z, M: (1j * x[:, None]) * z - abs(z[:, None]) + x,
    lambda x, z, M: z.real * z.imag + np.conj(z) + z.conjugate() + np.imag(x) + np.real(M)[0],
    lambda x, z, M: abs(z) + abs(1j * x) + abs(c * x) ** 2,
    lambda x, z, M: z**2 + z**5 + z**-3 + z**0 + z**0.5 + z**1.3,
    lambda x, z, M: z[:, None] ** np.arange(-1, 3) + (1j * x[0]) ** np.arange(4),
    lambda x, z, M: 2**z + c**x + z**c + z**x + (-2.0) ** z,
    lambda x, z, M: np.exp(z) + np.exp(1j * x) + np.log(z) + np.log10(z) + np.sqrt(z),
    lambda x, z, M: (
        np.sqrt(2 * (-(x**2) + 0j)) + np.log(x - 9 + 0j) + (-1 + 0j) ** x + z ** (2 + 0j)
    ),
    lambda x, z, M: np.sin(z) + np.cos(z) * np.tan(z) + np.sinh(z) * np.cosh(z) + np.tanh(z),
    lambda x, z, M: np.angle(z) + np.angle(c * x, deg=True) + np.reciprocal(z) + np.square(z),
    lambda x, z, M: np.polyval(z, c) + np.polyval(x, c) + np.polyval(c, z) + np.polyval(u, z),
    lambda x, z, M: z.sum() + M.mean(0) + np.prod(z) + M.prod(axis=1) + np.trace(M),
    lambda x, z, M: np.cumsum(z) + np.cumprod(z) + np.diff(M).sum(1) + np.average(z, weights=u),
    lambda x, z, M: np.var(z) + np.std(M, axis=0),
    lambda x, z, M: np.hstack([x, z, 1j, 2]) + np.concatenate([z, x, c[:2]]),
    lambda x, z, M: np.block([[M, np.diag(z)], [np.outer(z, x), np.tril(M).T]]),
    lambda x, z, M: np.diag(z) @ M + M @ np.diag(x) + np.diag(M) + np.roll(M, 1),
    lambda x, z, M: np.vdot(z, c) + np.vdot(c, z) + np.dot(z, z) + np.inner(M, z),
    lambda x, z, M: np.einsum("ij,j,i->", M, z, c) + np.kron(z, c) + np.tensordot(M, A),
    lambda x, z, M: np.convolve(z, c) + np.convolve(c, x) + np.correlate(z, M[0], "full"),
    lambda x, z, M: np.where(x > 0, x * z, x * c) + np.where([True, False, True], z, 1j),
    lambda x, z, M: (x > 0) * (x * z) + np.pad(z, 1)[1:4] + np.gradient(z),
    lambda x, z, M: la.norm(z) + la.norm(z, 1) + la.norm(z, np.inf) + la.norm(M, axis=0),
    lambda x, z, M: sum(la.norm(M, p) for p in (None, 1, -1, 2, -2, np.inf, "nuc")),
    lambda x, z, M: la.norm(z[None], 2) + la.norm(M[:2], 2) + la.norm(M[:, :2], "nuc"),
    lambda x, z, M: la.solve(M, z) + la.solve(A, x) + la.solve(M, u) + la.solve(M.real, z),
    lambda x, z, M: la.solve(np.stack([M, A * x]), M) + la.inv(M) + la.matrix_power(M, -2),
    lambda x, z, M: la.det(M) + la.det(np.stack([M, A * x])) + la.det(M[:1, :1]) + la.cond(M),
    lambda x, z, M: la.eigvalsh(M) + la.eigvalsh(M, "U") + la.svd(M, compute_uv=False),
    lambda x, z, M: la.eigvalsh(M)[0] + la.eigvalsh(M)[-2:].sum() + abs(la.eigvalsh(M)).max(),
    lambda x, z, M: la.eigvals(M).real.max() + abs(la.eigvals(M.real * x)).max(),
    lambda x, z, M: np.max(np.real(la.eigvals(A.real * x))) + np.abs(la.eigvals(M)).max(),
    lambda x, z, M: la.eigvals(np.stack([M, A * x])).real.min(axis=-1),
    lambda x, z, M: fft.fft(z) + fft.ifft(x, norm="ortho") + fft.fftshift(z) + fft.fft(M, axis=0),
    lambda x, z, M: fft.rfft(x, 8) + fft.irfft(z, 5) + fft.hfft(z, 5) + fft.fft(z, 5),
    lambda x, z, M: sum([z[0], x[1], 1j]) + x * [z[0], x[1], 1j],
]


def leaves():
    return (
        dc.Variable(3, name="x", value=u),
        dc.Variable(3, name="z", complex=True, value=v),
        dc.Variable((3, 3), name="M", complex=True, value=Z),
    )


def at(point):
    x, a, b, P, Q = np.split(point, [3, 6, 9, 18])
    return x, a + 1j * b, (P + 1j * Q).reshape(3, 3)


@pytest.mark.parametrize("formula", FORMULAS)
def test_values_and_slopes_are_numpys(formula):
    variables = leaves()
    ours = formula(*variables)
    ours = ours if isinstance(ours, dc.Expression) else dc.stack([ours])[0]
    np.testing.assert_allclose(ours.value, formula(u, v, Z), rtol=1e-10)
    assert str(ours)
    weights = drawn(*ours.shape)
    oracle = dc.compile(dc.sum(weights * ours).real, variables)
    point = np.concatenate([u, v.real, v.imag, Z.real.ravel(), Z.imag.ravel()])
    way = 1e-6 * RNG.normal(size=len(point))
    ahead, behind = (np.sum(weights * formula(*at(point + s * way))).real for s in (1, -1))
    assert oracle(point)[1] @ way == pytest.approx((ahead - behind) / 2, rel=1e-5)


def test_our_own_functions():
    x, z, M = leaves()
    H = (Z + Z.conj().T) / 2
    values = la.eigvalsh(H)
    for ours, wanted in [
        (dc.lambda_max(M), values[-1]),
        (dc.lambda_min(M), values[0]),
        (dc.lambda_sum_largest(M, 2), values[1:].sum()),
        (dc.log_det(M + 9 * np.eye(3)), np.log(values + 9).sum()),
        (dc.quad_form(z, H), np.vdot(v, H @ v)),
        (dc.quad_form(x, M), u @ Z @ u),
        (dc.sum_squares(z), np.vdot(v, v)),
        (M.H, Z.conj().T),
        (dc.lfilter(c, [1], z), scipy.signal.lfilter(c, [1], v)),
        (dc.lfilter([1], [1, 0.5j], x), scipy.signal.lfilter([1], [1, 0.5j], u)),
    ]:
        np.testing.assert_allclose(ours.value, wanted)


def test_formulas_print_as_written():
    x, z, M = leaves()
    for ours, text in [
        (abs(z[0] - (1 + 2j) * x[1]), "abs(z[0] - (1+2j) * x[1])"),
        (dc.norm(A @ z - 1j, np.inf), "norm(<array 3x3> @ z - 1j, inf)"),
        (dc.real(z @ z.conj()) + z.imag[0], "real(z @ conj(z)) + z.imag[0]"),
        (dc.lambda_max(M) - dc.sigma_max(M), "lambda_max(M) - sigma_max(M)"),
        (np.angle(fft.fft(x)), "angle(fft(x))"),
        (M @ z == 1, "M @ z == 1"),
    ]:
        assert str(ours) == text


@pytest.mark.parametrize(
    "build",
    [
        *(dc.Minimize, dc.compile, dc.max, dc.sort, dc.median, dc.huber, dc.pos, dc.logsumexp),
        *(np.sign, np.arctan, np.cbrt, fft.rfft, dc.cummax),
        lambda z: z <= 1,
        lambda z: z.real >= 1j,
        lambda z: dc.maximum(z.real, 1j),
        lambda z: dc.clip(z, 0, 1),
        lambda z: dc.where(z.real > 0, 1, 1j).max(),
        lambda z: dc.external(np.sum, z, jac=False),
        lambda z: dc.interp(z, [0, 1], [0, 1]),
    ],
)
def test_an_imaginary_part_is_never_dropped(build):
    with pytest.raises(dc.Error, match=r"is complex.*abs\(\).*real"):
        build(dc.Variable(1 if build in (dc.Minimize, dc.compile) else 3, name="z", complex=True))


def test_a_complex_type_without_an_imaginary_part_is_real():
    x = dc.Variable(2, value=np.array([1, 2], dtype=complex), bounds=(0j, None))
    assert dc.max((2 + 0j) * x + np.ones(2, dtype=complex)).value == 5
    assert dc.max(1j * (1j * x)).value == -1
    assert dc.Minimize(x[0] + 0j).value == 1 and (x + 0j <= 1).violation()[1] == 1


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: dc.Variable(complex=True, bounds=(0, 1)), "no bounds"),
        (lambda: dc.Variable(complex=True, integer=True), "whole values"),
        (lambda: dc.Variable(2, hermitian=True), "must be square"),
        (lambda: dc.Variable((2, 2), hermitian=True, value=np.eye(2) * 1j), "is Hermitian"),
        (lambda: dc.Variable(2, complex=True, value=[1j, np.nan]), "NaN"),
        (lambda: dc.Variable(value=1j), "complex=True"),
        (lambda: dc.Variable(complex=True).astype(float), "drop the imaginary part"),
        (lambda: np.array([dc.Variable(complex=True), 1]), "dc.stack"),
        (lambda: la.det(dc.Variable((6, 6), complex=True)), "order up to 5"),
        (lambda: la.eigvals(dc.Variable((2, 2))).real[0], "spectral_abscissa"),
        (lambda: la.eigvals(dc.Variable((2, 2))).max(), "spectral_abscissa"),
        (lambda: abs(la.eigvals(dc.Variable((2, 2))).real), "spectral_abscissa"),
    ],
)
def test_refusals(build, words):
    with pytest.raises(dc.Error, match=words):
        build()


def test_copies_and_deep_chains():
    _, z, _ = leaves()
    total, wanted = z, v
    for _ in range(1500):
        total, wanted = 0.5j * total + z, 0.5j * wanted + v
    for twin in (pickle.loads(pickle.dumps(total)), copy.deepcopy(total)):
        np.testing.assert_allclose(twin.value, wanted)


def test_sympy_both_ways():
    w, t = sympy.Symbol("w", complex=True), sympy.Symbol("t")
    f = sympy.Abs(w**2 - sympy.I * t) + sympy.re(sympy.exp(w) / sympy.conjugate(w)) + sympy.arg(w)
    oracle = dc.compile(f)
    assert [variable.name for variable in oracle.variables] == ["t", "w"]
    assert oracle([2, 1, 3])[0] == pytest.approx(
        complex(f.subs({t: 2, w: 1 + 3 * sympy.I}).evalf())
    )
    z = dc.Variable(name="z", complex=True)
    a, b = sympy.symbols("z_real z_imag", real=True)
    assert sympy.expand((z**3).to_sympy() - (a + sympy.I * b) ** 3) == 0
