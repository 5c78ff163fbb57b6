"""Suites on the cost of a step: small smooth problems and control, beside Ipopt and SLSQP.

Ipopt comes with CasADi, in the extra `benchmarks`.
"""

import importlib.util
import statistics

import numpy as np
from applications.common import case
from measure import geometric_mean, report, report_count
from public_collections import build, load_reader
from real_models import timed
from scipy.optimize import minimize

import dcmodel as dc

QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}


def load_casadi():
    if importlib.util.find_spec("casadi") is None:
        print("Skipped for want of CasADi: install the extra `benchmarks`.")
        return None
    return importlib.import_module("casadi")


class CasadiWords:
    """CasADi's functions under NumPy's names."""

    NAMES = (("abs", "fabs"), ("maximum", "fmax"), ("minimum", "fmin"), ("sum", "sum1"))

    def __init__(self, casadi):
        self._casadi = casadi

    def __getattr__(self, name):
        return getattr(self._casadi, dict(self.NAMES).get(name, name.replace("arc", "a")))


def by_ipopt(casadi, reader, record):
    x = casadi.SX.sym("x", record["n"])
    f, *rows = reader.formulas(record, CasadiWords(casadi), x)
    below, equal = (casadi.vertcat(*some) for some in rows)
    f = f if record["sense"] == "min" else -f
    solver = casadi.nlpsol("s", "ipopt", {"x": x, "f": f, "g": casadi.vertcat(below, equal)}, QUIET)
    lower, upper = reader.bounds(record)
    least = [-np.inf] * below.numel() + [0] * equal.numel()
    return solver(x0=record["x0"], lbx=lower, ubx=upper, lbg=least, ubg=0)


def hock_schittkowski(settings):
    """Hock and Schittkowski's problems beside Ipopt, building included."""
    if (reader := load_reader(settings.data)) is None or (casadi := load_casadi()) is None:
        return
    records = [r for r in reader.records("hs") if not settings.only or r["name"] in settings.only]
    by_ipopt(casadi, reader, records[0])  # It loads its libraries on first use.
    ours, theirs, certified = [], [], []
    for record in records[:: settings.shrink]:
        result, seconds = timed(lambda r=record: build(reader, r).solve(x0=r["x0"]))
        ours.append(seconds)
        theirs.append(timed(by_ipopt, casadi, reader, record)[1])
        certified.append(result.success)
    report_count("Stationary", certified, 111, 111)
    ours, theirs = geometric_mean(ours), geometric_mean(theirs)
    figure = f"{ours / theirs:.1f}, {1e3 * ours:.0f} ms against {1e3 * theirs:.1f} ms"
    met = ours <= 4 * theirs if len(certified) == 111 else None
    report("Time over Ipopt's, geometric mean", figure, "at most 4", met)


def swing(words, angle, speed, torque):
    speed = speed + 0.1 * (3 * words.sin(angle) - 0.1 * speed + torque)
    return angle + 0.1 * speed, speed


def plan_cost(words, state, torques, horizon):
    angle, speed, total = state[0], state[1], 0
    for t in range(horizon):
        angle, speed = swing(words, angle, speed, torques[t])
        total = total + angle**2 + 0.1 * speed**2 + 0.01 * torques[t] ** 2
    return total


def control_loop(casadi, steps, horizon=20):
    """Bring a pendulum upright, planning anew from each state with the last plan as the start."""
    now, u = dc.Parameter(2), dc.Variable(horizon, bounds=(-4, 4))
    problem = dc.Problem(dc.Minimize(plan_cost(dc, now, u, horizon)))
    p, v = casadi.SX.sym("p", 2), casadi.SX.sym("v", horizon)
    ipopt = casadi.nlpsol(
        "s", "ipopt", {"x": v, "p": p, "f": plan_cost(casadi, p, v, horizon)}, QUIET
    )
    state, plan = np.array([1.0, 0.0]), np.full(horizon, -3.0)
    ratios, as_good = [], []
    for _ in range(steps):
        now.value = state
        result, ours = timed(problem.solve, plan)
        answer, theirs = timed(ipopt, x0=plan, p=state, lbx=-4, ubx=4)
        ratios.append(ours / theirs)
        as_good.append(result.success and result.value <= float(answer["f"]) * (1 + 1e-6))
        state, plan = np.array(swing(np, *state, result.x[0])), np.r_[result.x[1:], result.x[-1]]
    report_count("Plans that are stationary, at Ipopt's value", as_good, steps, steps)
    ratio = statistics.median(ratios)
    report("A plan's time over Ipopt's, median", f"{ratio:.1f}", "at most 5", ratio <= 5)


def hinf_feedback(masses=5, points=80):
    """The least peak gain of a chain of masses, by static feedback from four sensors."""
    eye, pick = np.eye(masses), np.eye(2 * masses)
    springs = 2 * eye - np.eye(masses, k=1) - np.eye(masses, k=-1)
    A = np.block([[0 * eye, eye], [-springs, -0.1 * springs - 0.05 * eye]])
    B, C = pick[:, [masses, -1]], pick[[0, masses - 1, masses, -1]]
    G, H = pick[:, [masses + 1, masses + 2]], pick[[1, 3]]
    R = np.linalg.inv(1j * np.linspace(0.05, 2.2, points)[:, None, None] * pick - A)
    plant, x0 = (H @ R @ G, H @ R @ B, C @ R @ B, C @ R @ G), -0.2 * np.eye(2, 4, 2)

    def gains(K, zw, zu, yu, yw):
        force = np.linalg.solve(np.eye(K.shape[0]) - K @ yu, K @ yw)
        closed = np.concatenate([zw + zu @ force, 0.5 * force], axis=-2)
        return np.linalg.norm(closed, 2, axis=(1, 2))

    def peaks(k):
        return gains(k.reshape(2, 4), *plant)

    def margin(k):
        return -0.01 - np.linalg.eigvals(A + B @ k.reshape(2, 4) @ C).real.max()

    def run():
        room = {"type": "ineq", "fun": lambda z: np.r_[z[-1] - peaks(z[:-1]), margin(z[:-1])]}
        start, bounds = np.r_[x0.ravel(), peaks(x0).max()], [(-5, 5)] * 8 + [(0, None)]
        options = {"maxiter": 500, "ftol": 1e-10}
        found = minimize(lambda z: z[-1], start, bounds=bounds, constraints=room, options=options)
        return found.x[:-1]

    K = dc.Variable((2, 4), name="K", bounds=(-5, 5))
    f = np.max(gains(K, *plant))
    stable = [dc.spectral_abscissa(A + B @ K @ C) <= -0.01]
    return case("hinf_feedback", f, x0, lambda k: peaks(k).max(), run, "SLSQP", stable)


def control(settings):
    """A control loop beside Ipopt, and a design over 80 frequencies beside SLSQP."""
    if casadi := load_casadi():
        control_loop(casadi, settings.size(20))
    model = hinf_feedback(points=settings.size(80))
    result, ours = timed(model.problem.solve, model.x0, time_limit=settings.limit())
    (best, _), theirs = timed(model.peer)
    print(f"Peak gain: {result.status} at {result.value:.7f}, and SLSQP's {best:.7f}")
    figure = f"{ours / theirs:.1f}, {ours:.2f} s against {theirs:.2f} s"
    report("Its time over SLSQP's", figure, "at most 15", ours <= 15 * theirs)
