"""Identities that give a formula tighter bounds, or show that it is convex."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from dcmodel.arrays import Array, Indices, Mask
from dcmodel.atoms.elementwise import LOG, SQUARE
from dcmodel.atoms.special import ENTR
from dcmodel.expressions.atom import Smooth
from dcmodel.expressions.expression import Expression
from dcmodel.linalg.roots import root_of
from dcmodel.relaxation.entrywise import Comparison, Curve, Hinge, Times
from dcmodel.relaxation.forms import Form, joined, ratio
from dcmodel.relaxation.ledger import Ledger, Occurrence

MOST_FORMS, LARGEST_FORM, TERM_BY_TERM = 50, 2000, 20
"""So many quadratic forms of one array are gathered, in so many unknowns. One that is not convex is
expanded into its monomials up to the third number."""
AGREE = 1e-12
"""The sides of a `where` meet if they differ by this share of their terms."""


class Identities(Protocol):
    ledger: Ledger
    term: Expression
    jumps: set[int]

    def apply(self, atom: Smooth, *args: Any) -> Form: ...
    def square(self, u: Form) -> Form: ...
    def multiply(self, left: Any, right: Any) -> Form: ...
    def hinge(self, sign: int, u: Form, level: Any = 0.0) -> Form: ...
    def extremum(self, sign: float, *args: Any) -> Form: ...


def _is_curve(entry: Occurrence, atom: Smooth) -> bool:
    return entry.kind is Curve and entry.settings[0] is atom


def differ_affinely(ledger: Ledger, u: Form, v: Form) -> bool:
    """Whether they have terms in common, and their difference has an exact range."""
    columns = (u - v).merged().columns
    shared = len(columns) < len(u.merged().columns) + len(v.merged().columns)
    return shared and bool((columns < ledger.unknowns).all())


def _products(ledger: Ledger, form: Form) -> tuple[Indices, Form, Form, Mask] | None:
    """The terms of a merged form that are products or squares, their two factors, and which are
    squares."""
    found = [
        (terms, entry.arguments[0].take(at), entry.arguments[-1].take(at), entry.kind is Curve)
        for entry, terms, at in ledger.read_by(form)
        if entry.kind is Times or _is_curve(entry, SQUARE)
    ]
    if not found:
        return None
    terms, first, second, squares = zip(*found, strict=True)
    squared = np.repeat(squares, list(map(len, terms)))
    return np.concatenate(terms), joined(first), joined(second), squared


def _without(form: Form, terms: Indices) -> Form:
    kept = np.ones(len(form.rows), dtype=bool)
    kept[terms] = False
    return form.only(kept)


def with_quadratics_gathered(words: Identities, form: Form, minimised: bool = False) -> Form:
    """Each sum of several products of affine terms as squares, if it is convex or concave.

    Otherwise, or if it is concave and ``minimised``, as monomials, whose bounds are the tightest.
    """
    form, n = form.merged(), words.ledger.unknowns
    if len(form.rows) < 2 or (found := _products(words.ledger, form)) is None:
        return form
    terms, u, v, squared = found
    nested = sum(np.bincount(w.rows, w.columns >= n, len(terms)) for w in (u, v)) > 0
    rows, factors = form.rows[terms], form.factors[terms]
    count, up, down = (
        np.bincount(rows, ~nested & which, form.size)
        for which in (True, squared & (factors > 0), squared & (factors < 0))
    )
    wanted = ((count > 1) & (up < count) & (down < count)).nonzero()[0]
    replaced, parts = [np.arange(0)], []
    for row in wanted if len(wanted) <= MOST_FORMS else ():
        own = ((rows == row) & ~nested).nonzero()[0]
        if new := _quadratic(words, factors[own], u.take(own), v.take(own), minimised):
            replaced.append(terms[own])
            parts.append(new.added_into(np.full(new.size, row), form.shape))
    return sum(parts, _without(form, np.concatenate(replaced))) if parts else form


def _quadratic(words: Identities, weights: Array, u: Form, v: Form, minimised: bool) -> Form | None:
    """Terms that add up to Σ weights u v."""
    columns = np.union1d(u.columns, v.columns)
    if len(columns) > LARGEST_FORM:
        return None
    U, V = (w.matrix(words.ledger.unknowns)[:, columns] for w in (u, v))
    # Around the point where the factors are least, so that no large terms cancel.
    centre = np.zeros(len(columns))
    if u.shift.any() or v.shift.any():
        gram = (U.T @ U + V.T @ V).toarray()
        units = np.sqrt(gram.diagonal())
        side = (U.T @ u.shift + V.T @ v.shift) / units
        centre = -np.linalg.lstsq(gram / units / units[:, None], side)[0]
        # Any centre is right, and one of 0 should not be left as a residue of rounding.
        centre = centre * (np.abs(centre) > AGREE * np.abs([u.shift, v.shift]).max()) / units
    a, b = U @ centre + u.shift, V @ centre + v.shift
    x = Form(centre.shape, np.arange(len(columns)), columns, np.ones(len(columns)), -centre)
    affine = x.mapped((U.T @ (weights * b) + V.T @ (weights * a))[None]) + weights @ (a * b)
    Q = (U.T @ sp.diags_array(weights) @ V).toarray()
    Q = (Q + Q.T) / 2
    small = len(columns) <= TERM_BY_TERM
    diagonal = np.count_nonzero(Q) == np.count_nonzero(Q.diagonal())
    for sign in () if diagonal else (1.0,) if minimised and small else (1.0, -1.0):
        if (root := root_of(sign * Q)) is not None:
            return joined([affine, words.square(x.mapped(root[root.any(axis=1)])) * sign])
    if not (small or diagonal):
        return None
    i, j = np.triu(Q).nonzero()
    if not len(i):
        return affine
    return joined([affine, words.multiply(x.take(i), x.take(j)) * (Q[i, j] * (1 + (i < j)))])


def norm_entries(words: Identities, form: Form) -> Form | None:
    """Entries whose squares sum to the form along an added last axis, if there are any."""
    form = with_quadratics_gathered(words, form).merged()
    if (found := _products(words.ledger, form)) is None:
        return None
    terms, u, _, squared = found
    if squared.sum() < len(form.rows) or (form.factors < 0).any() or not (form.shift >= 0).all():
        return None
    width = form.counts.max() + form.shift.any()
    words.ledger.require(width * form.size)
    places = form.rows[terms] * width + terms - form.rows.searchsorted(form.rows[terms])
    shape = (*form.shape, width)
    constants = np.zeros(shape)
    constants[..., -1] = np.sqrt(form.shift).reshape(form.shape)
    return (u * np.sqrt(form.factors[terms])).added_into(places, shape) + constants


def _sole_operation(ledger: Ledger, form: Form) -> tuple[Occurrence, Indices] | None:
    """The operation of which the form is some entries, and which those are."""
    form = form.merged()
    if len(form.rows) != form.size or form.shift.any() or (form.factors != 1).any():
        return None
    entry, terms, at = next(ledger.read_by(form), (None, (), np.arange(0)))
    whole = len(terms) == form.size and (form.counts == 1).all()
    return (entry, at) if entry is not None and whole else None


def as_entropy(words: Identities, u: Form, v: Form) -> Form | None:
    """u log(u), which is convex, and finite at 0."""
    found = _sole_operation(words.ledger, v)
    if found and _is_curve(found[0], LOG) and found[0].arguments[0].take(found[1]).key() == u.key():
        return -words.apply(ENTR, u)
    return None


def as_hinges(words: Identities, truth: Form, a: Form, b: Form) -> Form | None:
    """where(t > 0, a, b) as b + s pos(t) + Σ c pos(t - knot), if a - b is a broken line in t that
    is 0 at 0."""
    found = _sole_operation(words.ledger, truth)
    if found is None or found[0].kind is not Comparison:
        return None
    t, gap = found[0].arguments[0].take(found[1]), (a - b).flat().merged()
    value, slope, size = np.zeros(t.size), np.zeros(t.size), np.abs(a.shift) + np.abs(b.shift)
    absorbed, hinges = [np.arange(0)], []
    for entry, terms, at in words.ledger.read_by(gap):
        if entry.kind is not Hinge or not np.isfinite(entry.data[0]).all():
            continue
        rate, start = ratio(entry.arguments[0].take(at), t.take(gap.rows[terms]))
        fits = np.abs(rate) > 0
        if not fits.any():
            continue
        terms, rate, start, level = terms[fits], rate[fits], start[fits], entry.data[0][at[fits]]
        rows, factors, hinge = gap.rows[terms], gap.factors[terms], Hinge(entry.settings[0], level)
        knots = (level - start) / rate
        bends = factors * np.abs(rate) * hinge.bend * (1 if hinge.sign else 2)
        beyond = factors * rate * hinge.slope(np.sign(rate) * np.inf)
        value += np.bincount(rows, factors * hinge.value(start), t.size)
        size += np.bincount(rows, np.abs(factors * hinge.value(start)), t.size)
        slope += np.bincount(rows, beyond - bends * (knots > 0), t.size)
        absorbed.append(terms)
        hinges.append((rows[knots > 0], knots[knots > 0], bends[knots > 0]))
    rate, start = ratio(_without(gap, np.concatenate(absorbed)), t)
    if not (np.abs(value + start) <= AGREE * (size + np.abs(rate * t.shift))).all():
        if (np.abs(value + start) > 1e-6 * size).any():
            words.jumps.add(id(words.term))
        return None
    total = b.flat() + words.hinge(1, t) * (slope + rate)
    for rows, knots, bends in hinges:
        total = total + (words.hinge(1, t.take(rows) - knots) * bends).added_into(rows, t.shape)
    return total.reshaped(a.shape)


def with_signs_of_products(words: Identities, form: Form) -> Form:
    """A vector whose entries have the same signs, with kinks in place of lone products.

    c u² + d u + e has the sign of c (|u - m| - r) for its roots m ± r, and u v that of
    max(min(u, v), min(-u, -v)). So "0 or at least a floor" becomes a choice of two intervals.
    """
    form = form.merged()
    if (found := _products(words.ledger, form)) is None:
        return form
    terms, u, v, squared = found
    rows, c = form.rows[terms], form.factors[terms]
    d, e = ratio(_without(form, terms).take(rows), u)
    alone = np.bincount(rows, minlength=form.size)[rows] == 1
    middle = -d / (2 * c)
    radius = np.sqrt(middle**2 - e / c)
    roots, factors = (
        np.flatnonzero(alone & m) for m in (squared & (radius > 0), ~squared & (d == 0) & (e == 0))
    )
    parts, places = [form], np.arange(form.size)
    if len(roots):
        places[rows[roots]] = form.size + np.arange(len(roots))
        parts.append(
            (words.hinge(0, u.take(roots) - middle[roots]) - radius[roots]) * np.sign(c[roots])
        )
    if len(factors):
        places[rows[factors]] = form.size + len(roots) + np.arange(len(factors))
        p, q = u.take(factors), v.take(factors) * np.sign(c[factors])
        parts.append(words.extremum(1.0, words.extremum(-1.0, p, q), words.extremum(-1.0, -p, -q)))
    return joined(parts).take(places)
