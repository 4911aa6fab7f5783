"""Scales for an NLP's variables, residuals and cost."""

from collections.abc import Mapping

import numpy as np

from modelc.backends.meshes.curves import Curves
from modelc.backends.meshes.mesh import Mask
from modelc.backends.nlp.collocation import Collocation, Scaling
from modelc.backends.nlp.layout import ABSENT
from modelc.backends.nlp.point_functions import PointFunctions
from modelc.backends.nlp.variation import NEARLY_CONSTANT
from modelc.ir.evaluate import Array, Values, finite, stacked
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME

COST = 100.0
"""The size of the scaled cost."""
_UNRESOLVED = 1e-6
"""Of its scale: less than this of a solution may be the solver's noise."""
_LEAST_VARIATION = 1e-2
_LEAST_COST = 1e-3
_NUDGE = 1e-2
_GROWTH = 1e3
"""A state that grows by this factor gets a scale that varies in time."""


def inferred_scaling(
    collocation: Collocation, guess: Curves, peaks: Array, spans: Array
) -> Scaling:
    """From the peaks of the guess, and the variations that the problem calls for."""
    nominals = _nominals(collocation.functions, guess.values)
    scales = np.maximum(peaks, np.where(nominals > 0, nominals, spans))
    scales[scales == 0] = 1
    narrow = (spans > 0) & (spans < NEARLY_CONSTANT * peaks)
    return _completed(collocation, guess, np.where(narrow, spans, scales), narrow, spans)


def solution_sizes(
    functions: PointFunctions, solution: Curves, before: Scaling
) -> tuple[Array, Mask, Array]:
    """The scales that a solution asks for, which of them need offsets, and its variations."""
    table, old = _table(functions, solution), before.variables[:-1]
    peaks, spans = np.abs(table).max(axis=1), np.ptp(table, axis=1)
    nominals = _nominals(functions, solution.values)
    varies = spans > _UNRESOLVED * old
    narrow = np.where(varies, spans, old) < NEARLY_CONSTANT * peaks
    scales = np.where(peaks > _UNRESOLVED * old, np.maximum(peaks, nominals), old)
    scales = np.where(narrow, np.where(varies, spans, old), scales)
    return scales, narrow, np.where(varies, spans, scales)


def sobered(
    functions: PointFunctions, solution: Curves, scaling: Scaling, first: Mapping[Expr, float]
) -> Scaling:
    """A scale that a wild start has blown up would pass off a whole solution as noise.

    It goes back to what the `first` start of the solve had, or to the solution's size.
    """
    scales, sober = (
        scaling.variables.copy(),
        np.array([first.get(s, np.inf) for s in functions.decided]),
    )
    if (_UNRESOLVED * scales[:-1] > sober).any():
        sober = np.maximum(sober, np.abs(_table(functions, solution)).max(axis=1))
        scales[:-1] = np.where(_UNRESOLVED * scales[:-1] > sober, sober, scales[:-1])
    return scaling._replace(variables=scales)


def solution_scaling(
    collocation: Collocation, solution: Curves, sizes: tuple[Array, Mask, Array]
) -> Scaling:
    return _completed(collocation, solution, *sizes, optimal=True)


def _table(functions: PointFunctions, curves: Curves) -> Array:
    """A derivative takes after its state."""
    symbols = [*functions.states, *functions.decided[len(functions.states) :]]
    return stacked((curves.values[s] for s in symbols), curves.mesh.size)


def _nominals(functions: PointFunctions, values: Values) -> Array:
    return np.asarray(np.abs(functions.nominals(values)), float)


def _completed(
    collocation: Collocation,
    guess: Curves,
    scales: Array,
    narrow: Mask,
    spans: Array,
    optimal: bool = False,
) -> Scaling:
    functions, mesh = collocation.functions, collocation.mesh
    offsets = np.where(narrow, _table(functions, guess)[:, 0], 0)
    offsets[: len(functions.states)] = 0
    origin = mesh.edges[0] if mesh.horizon < abs(mesh.edges[0]) else 0.0
    span = np.abs(mesh.edges[[0, -1]] - origin).max()
    scales, offsets, spans = (
        np.append(scales, span),
        np.append(offsets, origin),
        np.append(spans, span),
    )
    times = [functions.slot[s] for s in (START_TIME, FINAL_TIME) if s in functions.slot]
    scales[times], offsets[times], spans[times] = span, origin, span
    scaling = with_row_scales(collocation, guess.values, scales, offsets)
    reach = np.clip(spans / scales, _LEAST_VARIATION, 1)
    point = collocation.pack(guess.values, scaling), collocation.p(guess.values, scaling)
    size = cost_size(collocation, *point, reach, optimal)
    profile = _profile(collocation, guess)
    return scaling._replace(cost=COST / size if size else 1.0, profile=profile)


def _profile(collocation: Collocation, guess: Curves) -> Array | None:
    """An early error grows with its state, so it must be small beside the state's size then.

    That size is the variable's share of the most that it has yet to reach. What starts from zero
    or is no state follows the growing states, as far as it is small itself.
    """
    functions, layout = collocation.functions, collocation.layout
    states, width = len(functions.states), len(functions.varying)
    signed = _table(functions, guess)[:width]
    table = np.abs(signed)
    coming = np.maximum.accumulate(table[:, ::-1], axis=1)[:, ::-1]
    shares = np.divide(table, coming, np.ones_like(table), where=coming > 0)
    growing = (signed[:states] * signed[:states, :1] > 0).all(axis=1)
    growing &= shares[:states, 0] * _GROWTH < 1
    if not growing.any():
        return None
    shares = np.maximum(shares, shares[:states][growing].min(axis=0))
    shares[width - len(functions.inputs) :] = 1
    profile, present = np.zeros(layout.size), layout.columns != ABSENT
    np.maximum.at(profile, layout.columns[present], shares.T[present])
    return np.where(profile > 0, profile, 1)


def cost_size(collocation: Collocation, x: Array, p: Array, reach: Array, optimal: bool) -> float:
    """How much the scaled cost changes as each variable moves by `reach` times its scale.

    An `optimal` cost that is smaller than that counts instead, as it is what the user reads.
    """
    layout, mesh = collocation.layout, collocation.mesh
    ramp = np.ones(layout.size)
    present = layout.columns != ABSENT
    shares = 0.5 + (mesh.times - mesh.edges[0]) / mesh.horizon / 2
    shares = np.repeat(shares[:, None], present.shape[1], axis=1)
    shares[:, : len(layout.states)] = (mesh.point_lengths / mesh.horizon / 2)[:, None]
    ramp[layout.columns[present]] = shares[present]
    ramp *= (reach * np.random.default_rng(0).uniform(0.5, 1, len(reach)))[layout.owners]
    ramp[layout.end_columns[layout.end_columns != ABSENT]] = 0
    here, there = (collocation.nlp.gradient({"x": x + step * ramp, "p": p}) for step in (0, _NUDGE))
    weights, cost = reach[layout.owners], abs(float(here["f"][0]))
    linear = float(_sizes(here["slopes"]) @ weights)
    curved = float(_sizes(there["slopes"] - here["slopes"]) @ weights) / _NUDGE / 2
    change = linear + curved
    if optimal and cost < np.inf:
        return float(np.clip(cost, _LEAST_COST * change, change))
    # A guess that tracks its aim closely shows that the variables will not move so far.
    tracking = curved > linear and _LEAST_COST**2 * change < cost < change
    return float(np.sqrt(cost * change)) if tracking else change


def with_row_scales(
    collocation: Collocation, guess: Values, scales: Array, offsets: Array
) -> Scaling:
    """Each residual gets a largest slope of one, and the cost stays as it is."""
    scaling = Scaling(scales, offsets, np.ones(collocation.site_rows), 1.0)
    p, x = collocation.p(guess, scaling), collocation.pack(guess, scaling)
    # A second point nearby keeps a slope that happens to vanish at the guess from counting.
    nudge, ends = (
        _NUDGE * np.random.default_rng(0).uniform(-1, 1, len(x)),
        collocation.layout.end_columns,
    )
    nudge[ends[ends != ABSENT]] = 0
    nlp, mesh, functions = collocation.nlp, collocation.mesh, collocation.functions
    largest = np.zeros(nlp.counts["constraints"])
    for point in (x, x + nudge):
        np.maximum.at(
            largest, nlp.jacobian_rows, _sizes(nlp.jacobian({"x": point, "p": p})["slopes"])
        )
    largest = largest[: collocation.site_rows]
    path = largest[: mesh.size * len(functions.along)].reshape(mesh.size, -1)
    lengths = mesh.point_lengths[:, None]
    path[:, functions.stretched] /= lengths
    path[:] = _over_the_horizon(path, mesh.point_lengths)
    path[:, functions.stretched] *= lengths
    return scaling._replace(rows=1 / np.where(largest > 0, largest, 1))


def _over_the_horizon(slopes: Array, lengths: Array) -> Array:
    """The largest slope that each row has at any point, as it would be in this point's element.

    A slope by a derivative grows as the element shrinks.
    """
    order = np.argsort(lengths, kind="stable")
    slopes, lengths = slopes[order], lengths[order, None]
    from_shorter = np.maximum.accumulate(slopes * lengths) / lengths
    from_longer = np.maximum.accumulate(slopes[::-1])[::-1]
    return np.asarray(np.maximum(from_shorter, from_longer)[np.argsort(order)])


def _sizes(values: Array) -> Array:
    return np.abs(finite(values))
