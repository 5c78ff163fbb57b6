"""The part that each of the user's kinks plays in the function that was minimised."""

from functools import cached_property

import numpy as np

from dcmodel.arrays import Array, Indices, Mask
from dcmodel.branches.branch_model import BranchModel
from dcmodel.expressions.expression import Expression
from dcmodel.optimality.certificate import Certificate, data_of
from dcmodel.optimality.iterate import iterate_at
from dcmodel.oracle.function import Function
from dcmodel.tape.provenance import Trace


class Roles:
    """At one point, whose branch model is given."""

    def __init__(
        self, function: Function, branches: BranchModel, certificate: Certificate | None = None
    ) -> None:
        self._function, self._certificate = function, certificate
        self._kink_graph = function.program.kink_graph
        self._roles = self._kink_graph.roles(branches)

    def _located(self, term: Expression) -> list[tuple[Trace, Indices, Indices]]:
        traces = self._function.program.tape.provenance.traces(term)
        return [(t, *kinks) for t in traces if (kinks := self._kink_graph.kinks_at(t.outputs))]

    def bends(self, term: Expression) -> Mask | None:
        """The entries that bend f up, and in a second row down. None if it has no exact kink."""
        each = [self._roles[:, kinks] for _, kinks, _ in self._located(term)]
        return np.asarray(np.any(each, axis=0)) if each else None

    def weights(self, term: Expression) -> Array | None:
        """Each branch's weight in the certificate, if there is one and the kink is exact."""
        if self._certificate is None or not (located := self._located(term)):
            return None
        return np.asarray(sum(trace.gather(self._shares, rows) for trace, _, rows in located))

    @cached_property
    def _shares(self) -> Array:
        certificate, function = self._certificate, self._function
        assert certificate is not None
        data = data_of(certificate)
        with np.errstate(all="ignore"):
            if data.net is not None:
                return function.net_shares(function.sample(data.centre), data.net.weights)
            if certificate.points is None or certificate.weights is None:
                centre = function.sample(data.centre)
                iterate = iterate_at(function, data.polyhedron, centre, data.tolerances.scaling)
                assert data.branch_weights is not None
                branches = data.local(iterate, certificate.radius).branches
                return function.shares(centre, branches, data.branch_weights)
            return np.asarray(certificate.weights @ list(map(self._own_shares, certificate.points)))

    def _own_shares(self, point: Array) -> Array:
        model = self._function.branch_model(sample := self._function.sample(point), 0.0)
        return self._function.shares(sample, model, model.active)
