"""Takes the whole turns out of inputs that are angles."""

import numpy as np

from modelc.backends.meshes.curves import Curves
from modelc.backends.nlp.placements import path_arguments
from modelc.backends.nlp.point_functions import PointFunctions
from modelc.ir.evaluate import Array, Values, stacked

_TURN = 2 * np.pi


def unwrapped(functions: PointFunctions, solution: Curves) -> Values:
    """The inputs that jump by a turn from point to point although the model cannot tell.

    Each is shifted to be continuous, as far as its bounds allow.
    """
    if not (angles := functions.angles):
        return {}
    found, low, high = {}, *functions.limits(solution.values)
    table = stacked((solution.values[s] for s in functions.varying), solution.mesh.size).T
    nodes = solution.mesh.is_node

    def residuals(own: Array) -> Array:
        arguments = path_arguments(functions, solution.mesh, own, solution.values)
        return np.hstack(functions.linearized(arguments))[nodes]

    for s in angles:
        slot, signal = functions.slot[s], solution.values[s][nodes]
        smooth = np.unwrap(signal)
        if np.allclose(smooth, signal, 0, 1):
            continue
        smooth -= _TURN * np.rint((np.median(smooth) - np.clip(0, low[slot], high[slot])) / _TURN)
        smooth += _TURN * np.ceil(np.maximum(low[slot] - smooth, 0) / _TURN)
        smooth -= _TURN * np.ceil(np.maximum(smooth - high[slot], 0) / _TURN)
        shifted = table.copy()
        shifted[nodes, slot] = smooth
        gain = np.abs(np.diff(signal)).sum() - np.abs(np.diff(smooth)).sum()
        old, new = residuals(table), residuals(shifted)
        if gain > 1 and np.allclose(new, old, 1e-6, 1e-9 * np.abs(old).max(initial=0)):
            found[s] = np.interp(solution.mesh.times, solution.mesh.times[nodes], smooth)
    return found
