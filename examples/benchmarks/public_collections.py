"""The public collections: NIST, Hock and Schittkowski, MacMPEC and GLOBALLib.

They are not ours to ship. The data folder holds them in public.json, beside its reader public.py,
which is imported and so must be trusted. We use these of its functions:

    records(collection)      dicts with name, n, x0, sense and best; NIST's also with residual
    bounds(record)           the lower and the upper bounds
    formulas(record, m, x)   f, the inequalities ≤ 0 and the equalities = 0, by the module m
    measure(record, x)       the objective and the largest violation, by NumPy
    solved(record, x)        whether x is feasible and reaches the published value
"""

import importlib.util
import time
from dataclasses import dataclass
from pathlib import Path

from measure import report, report_count
from refutation import refute

import dcmodel as dc

# How many to solve, of how many.
TARGETS = {
    "nist": (52, 54),
    "hs": (107, 111),
    "macmpec": (97, 104),
    "macmpec-product": (65, 67),
    "globallib": (118, 140),
}
HEADER = f"{'problem':18}{'n':>5}  {'status':17}{'value':>15}{'best':>15}{'violation':>10}{'s':>7}"


@dataclass(frozen=True)
class Attempt:
    """One solve. `seconds` includes building and compiling, but not judging."""

    record: dict
    status: str
    seconds: float
    value: float = float("nan")
    violation: float = float("nan")
    solved: bool = False
    refutation: str | None = None
    """Why a claim of stationarity is false."""
    error: Exception | None = None

    def __str__(self):
        row = (
            f"{self.record['name']:18}{self.record['n']:5}  {self.status:17}{self.value:15.8g}"
            f"{self.record['best']:15.8g}{self.violation:10.1e}{self.seconds:7.2f}"
        )
        if self.refutation:
            return f"{row}  FALSE: {self.refutation}"
        return f"{row}  {self.error!r}" if self.error else row


def load_reader(folder):
    """The module public.py of the folder, or None if it or its data are missing."""
    files = ("public.py", "public.json")
    if missing := [name for name in files if folder is None or not Path(folder, name).exists()]:
        print(f"Skipped for want of {' and '.join(missing)} (see --data): {', '.join(TARGETS)}")
        return None
    spec = importlib.util.spec_from_file_location("public", Path(folder, "public.py"))
    reader = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(reader)
    return reader


def build(reader, record):
    x = dc.Variable(record["n"], name="x", bounds=reader.bounds(record))
    f, inequalities, equalities = reader.formulas(record, dc, x)
    objective = dc.Minimize(f) if record["sense"] == "min" else dc.Maximize(f)
    return dc.Problem(objective, [g <= 0 for g in inequalities] + [h == 0 for h in equalities])


def attempt(reader, record, time_limit):
    start = time.process_time()
    try:
        result = build(reader, record).solve(x0=record["x0"], time_limit=time_limit)
    except Exception as error:
        return Attempt(record, "exception", time.process_time() - start, error=error)
    seconds = time.process_time() - start
    return Attempt(
        record,
        str(result.status),
        seconds,
        *reader.measure(record, result.x),
        solved=bool(reader.solved(record, result.x)),
        refutation=refute(reader, record, result.x) if result.success else None,
    )


def select(reader, settings):
    """The records of each collection. `--only` takes collections and problems."""
    chosen = {}
    for collection in TARGETS:
        records = reader.records(collection)
        if settings.only and collection not in settings.only:
            records = [record for record in records if record["name"] in settings.only]
        if records:
            chosen[collection] = records[:: settings.shrink]
    if not chosen:
        raise SystemExit(
            "--only matches no problem of this suite. "
            f"Give a name in public.json, or one of {', '.join(TARGETS)}."
        )
    return chosen


def print_summary(collection, attempts):
    least, out_of = TARGETS[collection]
    report_count("Solved", [a.solved for a in attempts], least, out_of)
    stationary = sum(a.status == "stationary" for a in attempts)
    print(f"Stationary: {stationary} of {len(attempts)}")
    false = sum(a.refutation is not None for a in attempts)
    met = not false if false or len(attempts) == out_of else None
    report("False stationary", false, "none", met)
    print(f"Seconds: {sum(a.seconds for a in attempts):.1f}")


def public(settings):
    """The public collections of regression, constrained and complementarity problems."""
    if (reader := load_reader(settings.data)) is None:
        return
    for collection, records in select(reader, settings).items():
        print(f"\n{collection}, listing what is unsolved or falsely stationary\n{HEADER}")
        attempts = []
        for record in records:
            attempts.append(latest := attempt(reader, record, settings.limit(5)))
            if latest.refutation or not latest.solved:
                print(latest, flush=True)
        print_summary(collection, attempts)
