"""Running many starts through joblib, on this machine's cores or on a Dask cluster."""

import math
import time
import uuid
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from functools import cache
from typing import Any

from dcmodel.driver.attempt import Attempt, Outcome
from dcmodel.driver.formulation import Instance
from dcmodel.driver.options import Options
from dcmodel.driver.starts import Start
from dcmodel.errors import WorkerDied
from dcmodel.verdict.certificate import grounds_of
from dcmodel.verdict.status import Status, Stop

_compiled: dict[str, Instance] = {}
"""The instance on which this process last worked, so that it compiles once for many starts."""


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _with_function(outcome: Outcome, function: Any) -> Outcome:
    certificate = outcome.stop.certificate
    if certificate is None:
        return outcome
    certificate = replace(certificate, _grounds=replace(grounds_of(certificate), function=function))
    return replace(outcome, stop=replace(outcome.stop, certificate=certificate))


def _run(
    token: str,
    instance: Instance,
    options: Options,
    index: int,
    start: Start,
    deadline: float,
) -> tuple[int, Outcome | None]:
    """One start, in any process. The model's graph stays behind when the outcome returns."""
    remaining = deadline - time.time()
    if remaining <= 0 and index > 0:
        return index, None
    if token not in _compiled:
        _compiled.clear()
    instance = _compiled.setdefault(token, instance)
    # Sums come out differently on several threads, and the seed alone must decide the result.
    with _thread_pools().limit(limits=1):
        timed = replace(options, time_limit=remaining)
        outcome = Attempt(instance, timed, None, options.starts).solve(start)
    if isinstance(outcome.error, KeyboardInterrupt):
        raise outcome.error
    if outcome.error is not None:
        stop = Stop(Status.stalled, outcome.stop.cause)
        outcome = replace(outcome, stop=stop, error=_portable(outcome.error))
    return index, _with_function(outcome, None)


def _portable(error: BaseException) -> BaseException:
    """The exception, or a stand-in if it would not survive the way back from a worker."""
    import cloudpickle

    try:
        cloudpickle.loads(cloudpickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


def run_starts(
    instance: Instance,
    options: Options,
    starts: list[Start],
    finished: dict[int, Outcome],
    observer: Callable[[Outcome], object],
) -> Stop | None:
    """Fill ``finished`` by the starts' numbers. Returns what cut the work short, if anything."""
    import joblib

    token, deadline = uuid.uuid4().hex, time.time() + options.time_limit
    plain = replace(options, callback=None, starts=len(starts))
    tasks = (
        joblib.delayed(_run)(token, instance, plain, i, s, deadline) for i, s in enumerate(starts)
    )
    settings = {"n_jobs": options.n_jobs, "batch_size": 1, "max_nbytes": None}
    try:
        parallel = joblib.Parallel(**settings, return_as="generator_unordered")
    except ValueError:  # The backend returns its results only all at once.
        parallel = joblib.Parallel(**settings)
    answers: Iterable[tuple[int, Outcome | None]] = ()
    try:
        answers = parallel(tasks)
        for index, outcome in answers:
            if outcome is not None:
                if outcome.stop.certificate is not None:
                    outcome = _with_function(outcome, instance.function(outcome.weights))
                finished[index] = outcome
                if observer(outcome) or outcome.stop.status is Status.interrupted:
                    return Stop(Status.interrupted)
    except KeyboardInterrupt:
        if not finished:
            raise
        return Stop(Status.interrupted)
    except Exception as error:
        # Dask is optional, so its exception is known only by name.
        if not (isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"):
            raise
        message = (
            f"A worker process died after {len(finished):,} of {len(starts):,} starts. "
            "It may have run out of memory, or an external function may have crashed it. Pass a "
            "smaller n_jobs, or n_jobs=1 to see the fault."
        )
        if all(math.isnan(outcome.value) for outcome in finished.values()):
            raise WorkerDied(message) from error
        return Stop(Status.interrupted, f"{message} The finished starts are in result.runs.")
    finally:
        _compiled.pop(token, None)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # joblib warns of the starts that are cancelled.
            getattr(answers, "close", lambda: None)()
    timed_out = any(outcome.stop.status is Status.time_limit for outcome in finished.values())
    return Stop(Status.time_limit) if timed_out or len(finished) < len(starts) else None


def ranked(finished: dict[int, Outcome], sign: float) -> list[Outcome]:
    """The outcomes, best first. Among values equal to rounding, a certified one comes first."""

    def rank(index: int) -> tuple[bool, float, int]:
        outcome = finished[index]
        measure = sign * outcome.value if outcome.feasible else outcome.violation
        return not outcome.feasible, math.inf if math.isnan(measure) else measure, index

    outcomes = [finished[index] for index in sorted(finished, key=rank)]
    best = outcomes[0]
    if best.stop.status is not Status.stationary and best.feasible:
        for i, outcome in enumerate(outcomes):
            level = math.isclose(outcome.value, best.value, rel_tol=1e-7, abs_tol=1e-14)
            if outcome.stop.status is Status.stationary and level:
                return [outcome, *outcomes[:i], *outcomes[i + 1 :]]
    return outcomes
