"""Running many starts and hops through joblib, on this machine's cores or on a Dask cluster."""

import math
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from dcmodel.driver.local_solve import solve_local
from dcmodel.driver.outcome import Outcome
from dcmodel.errors import WorkerDied
from dcmodel.formulation.formulation import Instance
from dcmodel.formulation.options import Options
from dcmodel.formulation.starts import Start
from dcmodel.optimality.certificate import about
from dcmodel.optimality.status import Status, Stop
from dcmodel.search.hops import Hop, IncumbentCutoff, jump, rounds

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
    certificate = about(certificate, function)
    return replace(outcome, stop=replace(outcome.stop, certificate=certificate))


class Job(NamedTuple):
    number: int
    start: Start
    hop: Hop | None


def _run(
    token: str, instance: Instance, options: Options, deadline: float, job: Job
) -> tuple[int, Outcome | None]:
    """One solve, in any process. The model's graph stays behind when the outcome returns."""
    index, start, hop = job
    remaining = deadline - time.time()
    if remaining <= 0 and index > 0:
        return index, None
    if token not in _compiled:
        _compiled.clear()
    instance = _compiled.setdefault(token, instance)
    monitors = []
    if hop is not None:
        start = replace(start, jump=partial(jump, hop, instance))
        monitors.append(IncumbentCutoff(hop.rival))
    # Sums come out differently on several threads, and the seed alone must decide the result.
    with _thread_pools().limit(limits=1):
        timed = replace(options, time_limit=remaining)
        outcome = solve_local(
            instance, start, timed, monitors, sharing=options.starts + options.hops
        )
    if outcome.error is not None and not isinstance(outcome.error, Exception):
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


def is_death(error: Exception) -> bool:
    """Whether a worker process has died. Dask is optional, so its exception is known by name."""
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


class Multistart:
    """The starts of one solve, and then its hops. ``finished`` has their outcomes by number."""

    def __init__(
        self,
        instance: Instance,
        options: Options,
        starts: list[Start],
        observer: Callable[[Outcome], object],
    ) -> None:
        self.finished: dict[int, Outcome] = {}
        self._instance = instance
        self._starts = starts
        self._observer = observer
        self._options = replace(options, callback=None, starts=len(starts))
        self._token = uuid.uuid4().hex
        self._deadline = time.time() + options.time_limit

    def run(self) -> Stop | None:
        """Returns what cut the work short, if anything."""
        try:
            for jobs in self._rounds():
                if (stop := self._round(jobs)) is not None:
                    return stop
        except KeyboardInterrupt:
            if not self.finished:
                raise
            return Stop(Status.interrupted)
        except Exception as error:
            if not is_death(error):
                raise
            return self._after_death(error)
        finally:
            _compiled.pop(self._token, None)
        return None

    def _rounds(self) -> Iterator[list[Job]]:
        """Each round of hops leaves from the best point of those before."""
        yield [Job(i, start, None) for i, start in enumerate(self._starts)]
        options, sign = self._options, self._instance.formulation.sign
        best = ranked(self.finished, sign)[0]
        for numbers in rounds(options.hops):
            if math.isnan(best.value) or best.stop.farkas is not None:
                return
            if best.stop.status is Status.unbounded:
                return
            start = Start(best.point, np.ones(len(best.point), dtype=bool))
            rival = sign * best.value - best.tolerance if best.feasible else math.inf
            origin = self._starts[0].point
            hops = (Hop(options.seed, k, rival, best.weights, origin) for k in numbers)
            jobs = [Job(len(self._starts) + hop.number, start, hop) for hop in hops]
            yield jobs
            best = ranked({-1: best} | {j.number: self.finished[j.number] for j in jobs}, sign)[0]

    def _round(self, jobs: list[Job]) -> Stop | None:
        import joblib

        shared = self._token, self._instance, self._options, self._deadline
        settings = {"n_jobs": self._options.n_jobs, "batch_size": 1, "max_nbytes": None}
        try:
            parallel = joblib.Parallel(**settings, return_as="generator_unordered")
        except ValueError:  # The backend returns its results only all at once.
            parallel = joblib.Parallel(**settings)
        answers: Iterable[tuple[int, Outcome | None]] = ()
        try:
            if len(jobs) == 1 and jobs[0].number == 0:  # Here, Ctrl-C keeps its best point.
                answers = [_run(*shared, jobs[0])]
            else:
                answers = parallel(joblib.delayed(_run)(*shared, job) for job in jobs)
            for index, outcome in answers:
                if outcome is not None and self._keep(index, outcome):
                    return Stop(Status.interrupted)
        finally:
            if isinstance(answers, Generator):
                with suppress(CancelledError):  # Closing it would make joblib warn.
                    answers.throw(CancelledError())
        outcomes = (self.finished.get(job.number) for job in jobs)
        late = any(one is None or one.stop.status is Status.time_limit for one in outcomes)
        return Stop(Status.time_limit) if late else None

    def _keep(self, index: int, outcome: Outcome) -> bool:
        """Returns whether to stop."""
        if outcome.stop.certificate is not None:
            outcome = _with_function(outcome, self._instance.function(outcome.weights))
        self.finished[index] = outcome
        return bool(self._observer(outcome)) or outcome.stop.status is Status.interrupted

    def _after_death(self, error: Exception) -> Stop:
        hops = self._options.hops
        done = len(self.finished)
        name = "solves" if hops else "starts"
        message = (
            f"A worker process died after {done:,} of {len(self._starts) + hops:,} {name}. "
            "It may have run out of memory, or an external function may have crashed it. Pass a "
            "smaller n_jobs, or n_jobs=1 to see the fault."
        )
        if all(math.isnan(outcome.value) for outcome in self.finished.values()):
            raise WorkerDied(message) from error
        return Stop(Status.interrupted, f"{message} The finished {name} are in result.runs.")


def ranked(finished: dict[int, Outcome], sign: float) -> list[Outcome]:
    """The outcomes, best first. A certified one leads if none is lower beyond its tolerance."""

    def rank(index: int) -> tuple[bool, float, int]:
        outcome = finished[index]
        measure = sign * outcome.value if outcome.feasible else outcome.violation
        return not outcome.feasible, math.inf if math.isnan(measure) else measure, index

    outcomes = [finished[index] for index in sorted(finished, key=rank)]
    best = outcomes[0]
    if best.stop.status is not Status.stationary and best.feasible:
        for i, outcome in enumerate(outcomes):
            level = abs(outcome.value - best.value) <= outcome.tolerance
            if outcome.stop.status is Status.stationary and level:
                return [outcome, *outcomes[:i], *outcomes[i + 1 :]]
    return outcomes
