"""Good points by local means, which give a search its first cutoff or stand in for a proof."""

import math
from typing import Any

from dcmodel import clock
from dcmodel.driver.outcome import Outcome
from dcmodel.formulation.options import Options
from dcmodel.formulation.starts import Start, many_starts
from dcmodel.optimality.status import Status
from dcmodel.proof.alternation import alternate, first_whole_point
from dcmodel.proof.incumbent import Incumbent
from dcmodel.relaxation.relaxed import Relaxation
from dcmodel.search.multistart import Multistart
from dcmodel.solver.evaluation_log import Halt

STARTS, HOPS = 8, 4


class Guesser:
    def __init__(self, incumbent: Incumbent, start: Start) -> None:
        self._incumbent = incumbent
        self.start = start
        self._done = False

    def once(self, relaxation: Relaxation, brief: bool) -> None:
        if self._done:
            return
        if self._incumbent.whole.any():
            first_whole_point(relaxation, self._incumbent, self.start)
        else:
            self._incumbent.descend(self.start, brief=brief)

    def thoroughly(self, relaxation: Relaxation | None) -> None:
        incumbent = self._incumbent
        if self._done:
            return
        self._done = True
        if not incumbent.whole.any():
            self.from_many_starts(STARTS, HOPS, brief=incumbent.boxes > 0)
        elif relaxation is not None:
            alternate(relaxation, incumbent, self.start)
        else:
            if (relaxed := incumbent.descend(self.start, held=False)) is not None:
                incumbent.descend(relaxed.point)
            self.from_many_starts(STARTS, 0)

    def from_many_starts(self, starts: Any, hops: int, brief: bool = False) -> None:
        """A model with whole unknowns gets no hops."""
        incumbent, given = self._incumbent, self._incumbent.options
        instance = incumbent.instance
        variables = instance.formulation.variables
        many = many_starts(variables, instance.polyhedron, self.start, starts, given.seed)
        if incumbent.whole.any():
            for start in many:
                incumbent.descend(start)
            return

        def observe(outcome: Outcome) -> None:
            incumbent.account(outcome)
            if not math.isnan(outcome.value):
                incumbent.hear(outcome)
            incumbent.report()

        seconds = incumbent.allowance(brief)
        options = Options(hops=hops, time_limit=seconds, seed=given.seed, n_jobs=given.n_jobs)
        stop = Multistart(instance, options, many, observe).run()
        if stop is not None and stop.status is not Status.time_limit:
            raise Halt(stop.status)
        clock.check()
