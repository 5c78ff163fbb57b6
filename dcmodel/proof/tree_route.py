"""The search by a tree of boxes, with its local solves and its other processes."""

import time

import numpy as np

from dcmodel import clock
from dcmodel.arrays import Array
from dcmodel.bound_audit import measured
from dcmodel.proof.incumbent import Incumbent
from dcmodel.proof.tree import Offer, Tree, boxes_of, grown
from dcmodel.proof.whitening import Coordinates
from dcmodel.relaxation.relaxed import Relaxation

FIRST_SOLVE, SOLVE_AGAIN = 16, 1.5
"""A local solve costs as much as a short proof. So the first comes after so many batches, and
each later one after so many times as many."""
NO_BOUND = 200
"""The search gives up if the bound is still infinite after so many batches."""
ALONE, SLICE = 1.0, 0.5
"""The seconds before other processes are started, and between two exchanges with them."""


class TreeSearch:
    def __init__(
        self,
        relaxation: Relaxation,
        coordinates: Coordinates,
        incumbent: Incumbent,
        proves: bool = True,
    ) -> None:
        """Unless it ``proves``, the box is only a part of the problem, and gives no bound."""
        self.tree = Tree(coordinates.relaxation)
        self._relaxation = relaxation
        self._coordinates = coordinates
        self._incumbent = incumbent
        self._proves = proves
        self._batches = 0
        self._began = time.perf_counter()
        formulation = incumbent.instance.formulation
        # The points of the relaxations never meet a curved equality.
        self._due: float = 2 if formulation.equal[formulation.penalised].any() else FIRST_SOLVE

    @property
    def going(self) -> bool:
        tree = self.tree
        hopeless = tree.bound == -np.inf and (self._batches >= NO_BOUND or bool(tree.corners))
        return bool(tree.open) and not (hopeless or self._incumbent.closed)

    def run(self, batches: float = np.inf) -> None:
        """Until it has taken so many in all."""
        tree, incumbent = self.tree, self._incumbent
        while self.going and self._batches < batches:
            workers = _workers(incumbent) if time.perf_counter() > self._began + ALONE else 1
            before = tree.count
            if workers > 1 and tree.open >= 2 * workers * tree.batch:
                _in_parallel(tree, incumbent, workers, self._offer)
            else:
                tree.advance(incumbent.cutoff, self._offer)
            self._batches += max((tree.count - before) // tree.batch, 1)
            incumbent.boxes += tree.count - before
            _settle_corners(tree, self._coordinates, incumbent)
            if tree.open and self._batches >= self._due:
                self._due = SOLVE_AGAIN * self._batches + 4
                self._descend()
            self._report()

    def clip(self, narrower: Relaxation) -> None:
        self.tree.clip(narrower.lower, narrower.upper)
        self._report()

    def _report(self) -> None:
        self._incumbent.report(self.tree.bound if self._proves else -np.inf)

    def _offer(self, points: Array) -> float:
        self._incumbent.offer(self._relaxation, self._coordinates.points(points))
        return self._incumbent.cutoff

    def _descend(self) -> None:
        incumbent = self._incumbent
        if incumbent.point is not None and incumbent.outcome is None:
            incumbent.descend(incumbent.point, brief=True)
        elif not incumbent.whole.all():
            incumbent.descend(
                self._coordinates.points(self.tree.promising()[:, None])[:, 0], brief=True
            )
        self.tree.keep(self.tree.pool, incumbent.cutoff)


def _settle_corners(tree: Tree, coordinates: Coordinates, incumbent: Incumbent) -> None:
    """A box that is one point has the value of the user's formula for its bound."""
    for k, corner in enumerate(tree.corners):
        boxes = boxes_of(corner)
        single = (boxes.lower == boxes.upper).all(axis=0)
        for point in coordinates.points(boxes.lower[:, single]).T:
            clock.check()
            if there := measured(incumbent.instance.user, point, incumbent.whole, incumbent.box):
                tree.closed = min(tree.closed, there.value)
                incumbent.take(point)
        tree.corners[k] = corner[:, ~single]
    rest = np.hstack([tree.pool[:, :0], *tree.corners])
    tree.corners = [rest[:, [rest[0].argmin()]]] if rest.size else []


def _workers(incumbent: Incumbent) -> int:
    import joblib

    return int(joblib.effective_n_jobs(incumbent.options.n_jobs))


def _in_parallel(tree: Tree, incumbent: Incumbent, workers: int, offer: Offer) -> None:
    import joblib

    seconds = min(SLICE, clock.remaining())
    jobs = (
        joblib.delayed(grown)(part, incumbent.cutoff, seconds)
        for part in tree.shared_among(workers)
    )
    answers = joblib.Parallel(incumbent.options.n_jobs, max_nbytes=None)(jobs)
    for _, points in answers:
        if points.size:
            offer(points)
    tree.rejoin([part for part, _ in answers], incumbent.cutoff)
