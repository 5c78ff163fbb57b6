"""The bundle: what the method knows about f, relative to the stability centre."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from dcmodel.arrays import Array, length
from dcmodel.model.delta import Cuts
from dcmodel.model.scaling import UNSCALED, Scaling
from dcmodel.oracle.function import Sample

EVIDENCE_ENTRIES = 5_000_000
"""The most numbers kept for the real points behind one aggregate."""


@dataclass(eq=False)
class Element:
    """The paper's (x, f(x), g, α, a). It is in I₊ if α >= 0, and in I₋ if α <= 0."""

    sample: Sample | None
    """None for an aggregate."""
    gradient: Array
    error: float
    distance: float
    sources: tuple[tuple[Sample, float], ...] = ()
    """The real samples that an aggregate averages, with their weights, if they fit in memory."""
    weight: float = 0.0
    """Its multiplier in the latest step."""
    idle: int = 0
    """For how many steps that has been zero."""

    def reach(self, centre: Array) -> float:
        """The distance in the user's variables, which that in a scaling never falls short of."""
        return max((length(s.point - centre) for s, _ in _sources(self)), default=self.distance)


def default_capacity(size: int) -> int:
    """Room for the n + 1 cuts that meet at a vertex, and as many again, as memory allows."""
    return max(min(2 * size + 20, 20_000_000 // size, 500), 10)


class BundleStore:
    """The elements, of which the first is always the centre's.

    They are in the user's variables. Distances, cuts and steps are in ``scaling``.
    """

    def __init__(self, centre: Sample, capacity: int, scaling: Scaling = UNSCALED) -> None:
        self.centre = centre
        self.capacity = capacity
        self.scaling = scaling
        self.elements = [_element(centre, 0.0, 0.0)]
        self._ceiling = centre.value

    @property
    def plus(self) -> list[Element]:
        return [element for element in self.elements if element.error >= 0]

    @property
    def minus(self) -> list[Element]:
        return [element for element in self.elements if element.error <= 0]

    def cuts(self) -> tuple[Cuts, Cuts]:
        """The pieces of Δ⁺ and of Δ⁻."""
        return self._cuts(self.plus), self._cuts(self.minus)

    def _cuts(self, elements: list[Element]) -> Cuts:
        slopes = self.scaling.scale_gradient(np.array([element.gradient for element in elements]))
        return Cuts(slopes, np.array([element.error for element in elements]))

    def distance(self, sample: Sample, ball: Scaling | None = None) -> float:
        return length((ball or self.scaling).scale_step(sample.point - self.centre.point))

    def rescale(self, scaling: Scaling) -> None:
        """An aggregate that has lost its points has no distance in another scaling, so it goes."""
        self.scaling, self.elements = scaling, [e for e in self.elements if _sources(e)]
        for element in self.elements:
            element.distance = self._spread(_sources(element), 0.0)

    def _plus_then_rest(self) -> list[Element]:
        return self.plus + [element for element in self.elements if element.error < 0]

    def lowered_cuts(self) -> Cuts:
        """Every element as a cut that is safe for a nonconvex f, those of I₊ first.

        I₋ shows how sharply f can bend down: by η a² at a distance a. A cut is lowered to at least
        that far below the centre, or it could pass above f and block the way. For a convex f,
        these are the cuts of I₊ unchanged.
        """
        elements = self._plus_then_rest()
        slopes, errors = self._cuts(elements)
        squares = np.array([element.distance for element in elements]) ** 2
        bend = np.max(-errors / np.where(squares > 0, squares, np.inf), initial=0.0)
        return Cuts(slopes, np.maximum(np.abs(errors), bend * squares))

    def error_of(self, sample: Sample) -> float:
        """The linearisation error α of a sample at the centre."""
        step = sample.point - self.centre.point
        return float(self.centre.value - sample.value + sample.gradient @ step)

    def insert(self, sample: Sample, error: float) -> None:
        self._shrink(self.capacity - 1)
        self.elements.append(_element(sample, error, self.distance(sample)))

    def note_use(self, weights: Array, k: int | None) -> None:
        """Record the multipliers of the cuts, and the row of I₋, that gave the latest step."""
        for element in self.elements:
            element.weight, element.idle = 0.0, element.idle + 1
        for element, weight in zip(self._plus_then_rest(), weights, strict=False):
            if weight > 1e-6:
                element.weight = weight
                element.idle = 0
        if k is not None:
            self.minus[k].idle = 0

    def move_to(self, centre: Sample, phi: float) -> None:
        """Algorithm 3.2: update the bundle for a new centre."""
        previous = self.centre
        self.centre = centre
        step = centre.point - previous.point
        kept = []
        for element in self.elements:
            if element.sample is not None:
                element.error = self.error_of(element.sample)
                element.distance = self.distance(element.sample)
            else:
                element.error += centre.value - previous.value - element.gradient @ step
                element.distance = self._spread(
                    element.sources, element.distance + self.distance(previous)
                )
            if abs(element.error) <= phi:
                element.error = 0.0
            # (3.6), which bounds the subgradients in I₋. An aggregate has no value to test.
            inside = element.sample is not None and element.sample.value <= self._ceiling
            if element.error == 0 and not inside:
                element.error = np.finfo(float).tiny  # It leaves I₋ and stays in I₊.
            if np.isfinite(element.error) and (element.error > 0 or inside):
                kept.append(element)
        self.elements = [_element(centre, 0.0, 0.0), *kept[1:], *kept[:1]]
        self._shrink(self.capacity)

    def drop_beyond(self, radius: float) -> bool:
        """Step 5: delete the far elements. Returns whether there were any."""
        count = len(self.elements)
        self.elements = [element for element in self.elements if element.distance <= radius]
        return len(self.elements) < count

    def drop_above(self, step: Array, level: float) -> None:
        """Delete the cuts of I₊ that lie above a level at a step."""
        centre, *others = self.elements
        step = self.scaling.unscale_step(step)
        kept = [e for e in others if e.error < 0 or e.gradient @ step - e.error <= level]
        self.elements = [centre, *kept]

    def evidence(self, radius: float, ball: Scaling | None = None) -> list[Sample]:
        """The real samples within a radius of the centre, those behind aggregates included."""
        samples: dict[int, Sample] = {}
        for element in self.elements:
            for sample, _ in _sources(element):
                if self.distance(sample, ball) <= radius:
                    samples[id(sample)] = sample
        return list(samples.values())

    def _shrink(self, size: int) -> None:
        """Drop the longest idle elements. If all are in use, merge the two of least weight."""
        while len(self.elements) > size:
            others = self.elements[1:]
            unused = [element for element in others if not element.weight]
            if unused:
                self.elements.remove(max(unused, key=lambda element: element.idle))
                continue
            others.sort(key=lambda element: element.weight)
            self.elements = [element for element in self.elements if element not in others[:2]]
            self.elements.append(self._aggregate(others[:2]))

    def _aggregate(self, parts: list[Element]) -> Element:
        """The average with the multipliers as weights, which leaves the latest step optimal."""
        total = sum(part.weight for part in parts)
        shares = np.array([part.weight / total for part in parts])
        gradient = shares @ np.array([part.gradient for part in parts])
        sources: tuple[tuple[Sample, float], ...] = ()
        if all(_sources(part) for part in parts):
            pairs = zip(parts, shares, strict=True)
            sources = _reduced([(s, share * w) for part, share in pairs for s, w in _sources(part)])
        error = float(shares @ [part.error for part in parts])
        distance = self._spread(sources, max(part.distance for part in parts))
        return Element(None, gradient, error, distance, sources, total)

    def _spread(self, sources: Iterable[tuple[Sample, float]], bound: float) -> float:
        return max((self.distance(s) for s, _ in sources), default=bound)


def _element(sample: Sample, error: float, distance: float) -> Element:
    return Element(sample.light(), sample.gradient, error, distance)


def _sources(element: Element) -> tuple[tuple[Sample, float], ...]:
    return element.sources if element.sample is None else ((element.sample, 1.0),)


def _reduced(sources: list[tuple[Sample, float]]) -> tuple[tuple[Sample, float], ...]:
    """At most n + 1 of the samples with the same average (Carathéodory), or none if too many."""
    size = len(sources[0][0].gradient)
    if len(sources) > size + 1:
        gradients = np.array([sample.gradient for sample, _ in sources]).T
        system = np.vstack([gradients / (np.abs(gradients).max() or 1.0), np.ones(len(sources))])
        try:
            weights = nnls(system, system @ [weight for _, weight in sources])[0]
        except RuntimeError:
            return ()
        sources = [(s, w) for (s, _), w in zip(sources, weights, strict=True) if w > 0]
    return tuple(sources) if 2 * size * len(sources) <= EVIDENCE_ENTRIES else ()
