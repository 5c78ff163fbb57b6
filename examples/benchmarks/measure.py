"""What the suites share: their settings, one timed solve, and the printed lines."""

import math
import statistics
import time
from dataclasses import dataclass
from pathlib import Path

from collection_a import NEED_TABLES, collection_a
from collection_c import collection_c

import dcmodel as dc

HEADER = (
    f"{'problem':18}{'n':>7}  {'status':17}{'error':>8}{'evals':>7}{'QPs':>7}"
    f"{'seconds':>9}  verified"
)


@dataclass(frozen=True)
class Settings:
    """The command line's choices."""

    data: Path | None = None
    only: tuple[str, ...] = ()
    shrink: int = 1
    time_limit: float | None = None
    jobs: int = 1

    def select(self, cases):
        chosen = [case for case in cases if not self.only or case.name in self.only]
        if not chosen:
            names = ", ".join(case.name for case in cases)
            raise SystemExit(f"--only matches no problem of this suite. Choose from {names}.")
        return chosen

    def collection_a(self):
        cases = collection_a(self.data)
        if skipped := sorted(set(NEED_TABLES) - {case.name for case in cases}):
            print(f"Skipped for want of tables.json (see --data): {', '.join(skipped)}")
        return self.select(cases)

    def size(self, full):
        return max(2, full // self.shrink)

    def limit(self, usual=60):
        return usual if self.time_limit is None else self.time_limit


@dataclass(frozen=True)
class Outcome:
    """One solve. `seconds` includes building and compiling, but not verifying."""

    name: str
    n: int
    status: str
    value: float
    error: float
    evaluations: int
    qp_solves: int
    seconds: float
    verified: bool | None
    """Whether the certificate holds up to fresh evaluations. None if there is no claim."""
    reached: int | None
    """The evaluation at which the error first came to 1e-6."""

    def __str__(self):
        error = "-" if math.isnan(self.error) else f"{self.error:.1e}"
        verified = {True: "yes", False: "NO", None: "-"}[self.verified]
        return (
            f"{self.name:18}{self.n:7}  {self.status:17}{error:>8}{self.evaluations:7}"
            f"{self.qp_solves:7}{self.seconds:9.2f}  {verified:>8}"
        )


def solve(case, **options):
    """The `Result` for a case, and the seconds that a user would wait for it."""
    start = time.perf_counter()
    objective = case.build(dc.Variable(case.n, name="x"))
    result = dc.Problem(dc.Minimize(objective)).solve(x0=case.x0, **options)
    return result, time.perf_counter() - start


def assess(case, result, seconds):
    errors = (case.error(record.value) for record in result.history)
    return Outcome(
        name=case.name,
        n=case.n,
        status=str(result.status),
        value=result.value,
        error=case.error(result.value),
        evaluations=result.evaluations,
        qp_solves=result.qp_solves,
        seconds=seconds,
        verified=bool(result.certificate.verify()) if result.success else None,
        reached=next((k for k, error in enumerate(errors, 1) if error <= 1e-6), None),
    )


def run(case, **options):
    return assess(case, *solve(case, **options))


def run_table(cases, header="", remark=lambda outcome: "", **options):
    """Solve each case, printing its row as it ends, with any `remark` in further columns."""
    print(HEADER + header)
    outcomes = []
    for case in cases:
        outcomes.append(run(case, **options))
        print(f"{outcomes[-1]}{remark(outcomes[-1])}", flush=True)
    print_totals(outcomes)
    return outcomes


def print_totals(outcomes):
    print(
        f"{'total':52}{sum(o.evaluations for o in outcomes):7}"
        f"{sum(o.qp_solves for o in outcomes):7}{sum(o.seconds for o in outcomes):9.2f}"
    )


def report(label, figure, target, met):
    """Print a figure beside its target. `met` is None where this run cannot decide it."""
    verdict = "" if met is None else ": met" if met else ": MISSED"
    print(f"{label}: {figure} (target {target}{verdict})", flush=True)


def report_count(label, flags, least, out_of):
    count = sum(map(bool, flags))
    met = count >= least if len(flags) == out_of else None
    report(label, f"{count} of {len(flags)}", f"{least} of {out_of}", met)


def report_solved(outcomes, tolerance, least, out_of):
    flags = [outcome.error <= tolerance for outcome in outcomes]
    report_count(f"Solved to {tolerance:.0e}", flags, least, out_of)


def report_certificates(outcomes):
    claims = [outcome.verified for outcome in outcomes if outcome.verified is not None]
    met = all(claims) if claims else None
    report("Certificates that verify", f"{sum(claims)} of {len(claims)}", "all", met)


def geometric_mean(numbers):
    return statistics.geometric_mean(numbers) if numbers else math.nan


def load_everything():
    """Solve a tiny problem, so that no timing pays for imports made on first use."""
    solve(collection_c()[0])
