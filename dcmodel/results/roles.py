"""The part that each of the user's kinks plays in the function that was minimised."""

from functools import cached_property

import numpy as np

from dcmodel.arrays import Array, Indices, Mask
from dcmodel.expressions.expression import Expression
from dcmodel.oracle.branches import BranchModel
from dcmodel.oracle.function import Function
from dcmodel.oracle.provenance import Trace
from dcmodel.verdict.certificate import Certificate, grounds_of
from dcmodel.verdict.scene import scene_at


class Roles:
    """At one point, whose branch model is given."""

    def __init__(
        self, function: Function, branches: BranchModel, certificate: Certificate | None = None
    ) -> None:
        self._function, self._certificate = function, certificate
        self._circuit = function.program.circuit
        self._roles = self._circuit.roles(branches)

    def _located(self, term: Expression) -> tuple[Trace, Indices, Indices] | None:
        trace = self._function.program.tape.provenance.trace(term)
        kinks = trace and self._circuit.kinks_at(trace.outputs)
        return (trace, *kinks) if trace and kinks else None

    def bends(self, term: Expression) -> Mask | None:
        """The entries that bend f up, and in a second row down. None if it has no exact kink."""
        located = self._located(term)
        return None if located is None else self._roles[:, located[1]]

    def weights(self, term: Expression) -> Array | None:
        """Each branch's weight in the certificate, if there is one and the kink is exact."""
        if self._certificate is None or (located := self._located(term)) is None:
            return None
        return located[0].gather(self._shares, located[2]) + 0.0

    @cached_property
    def _shares(self) -> Array:
        certificate, function = self._certificate, self._function
        assert certificate is not None
        grounds = grounds_of(certificate)
        with np.errstate(all="ignore"):
            if certificate.points is None or certificate.weights is None:
                centre = function.sample(grounds.centre)
                scene = scene_at(function, grounds.region, centre, grounds.standard.frame)
                branches = grounds.local(scene, certificate.radius).branches
                return function.shares(centre, branches, grounds.branch_weights[0])
            return np.asarray(certificate.weights @ list(map(self._own_shares, certificate.points)))

    def _own_shares(self, point: Array) -> Array:
        model = self._function.branch_model(sample := self._function.sample(point), 0.0)
        return self._function.shares(sample, model, model.active)
