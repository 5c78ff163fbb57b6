"""What a local solve's result can say of the global optimum. It is worked out on first use."""

import math

from dcmodel.formulation.formulation import Instance
from dcmodel.formulation.options import Options
from dcmodel.optimality.status import BETTER_POINTS
from dcmodel.proof import reasons
from dcmodel.proof.gaps import Gap, constant_term
from dcmodel.proof.global_search import Proof
from dcmodel.proof.recognition import may_jump, recognition_of


def local_proof(
    instance: Instance, value: float, tolerance: float | None, contradictory: bool
) -> Proof:
    """``tolerance`` is what f may still gain at a certified point."""
    formulation = instance.formulation
    if contradictory:
        return Proof(formulation.sign * math.inf, 0.0, True)
    if tolerance is None or not recognition_of(instance).convex:
        return Proof(-formulation.sign * math.inf, math.inf, False)
    gap = Gap(Options.gap, constant_term(formulation.objective, instance.keyed), 2 * tolerance)
    return Proof(value - formulation.sign * tolerance, gap.measured(value, value - tolerance), True)


def with_advice(instance: Instance, message: str, exact: bool) -> str:
    """With what the model's convexity, its size or a jump in it calls for."""
    before, found, after = message.partition(BETTER_POINTS)
    if not (found or may_jump(instance)):
        return message
    recognition, (option, _, rest) = recognition_of(instance), after.partition(".")
    if recognition.jump is not None:
        return f"{message} {reasons.jump(recognition.jump)}"
    if found and recognition.blurred:
        return f"{message} {reasons.NEARLY_DEPENDENT}"
    if found and recognition.convex:
        loose = ", as nearly as this method and its tolerances allow" * (not exact)
        return f"{before}The model is convex, so it is the global optimum{loose}.{rest}"
    if found and recognition.provable:
        return f"{before}{found}{option}, or globally=True to find the best with a proof.{rest}"
    return message
