"""modelc compiles Modelica and Optimica models into small, sparse problems and solves them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from modelc.ir.diagnostics import (
    Diagnostic,
    InputError,
    ModelcError,
    ModelcWarning,
    SingularError,
    SolveError,
)
from modelc.version import VERSION as __version__

if TYPE_CHECKING:
    from modelc.analysis import Analysis, analyze
    from modelc.checking import check
    from modelc.control.controller import Controller, Move
    from modelc.emitting import emit
    from modelc.explaining import explain
    from modelc.grammar.instantiation.search_path import LibraryFolder
    from modelc.plants.closing import History, closed_loop
    from modelc.plants.estimator import Estimator, estimator
    from modelc.plants.linearization import Linearization, linearize
    from modelc.plants.plant import Plant, plant
    from modelc.problem import Problem, compile
    from modelc.reporting import plot, report
    from modelc.result import Result, Simulation
    from modelc.simulating import simulate
    from modelc.solver import Solver
    from modelc.steady_states import Root, Roots, roots
    from modelc.sweeps import Sweep, read_sweep, sweep
    from modelc.tear_pattern import tear

# Imported on first use, so that `modelc check` never pays for CasADi.
_HOMES = {
    "Analysis": "analysis",
    "LibraryFolder": "grammar.instantiation.search_path",
    "Controller": "control.controller",
    "Move": "control.controller",
    "Estimator": "plants.estimator",
    "estimator": "plants.estimator",
    "Plant": "plants.plant",
    "plant": "plants.plant",
    "Linearization": "plants.linearization",
    "linearize": "plants.linearization",
    "History": "plants.closing",
    "closed_loop": "plants.closing",
    "Problem": "problem",
    "Result": "result",
    "Simulation": "result",
    "Solver": "solver",
    "analyze": "analysis",
    "check": "checking",
    "compile": "problem",
    "emit": "emitting",
    "explain": "explaining",
    "plot": "reporting",
    "report": "reporting",
    "Sweep": "sweeps",
    "read_sweep": "sweeps",
    "sweep": "sweeps",
    "Root": "steady_states",
    "Roots": "steady_states",
    "roots": "steady_states",
    "simulate": "simulating",
    "tear": "tear_pattern",
}

__all__ = [
    "Analysis",
    "Controller",
    "Diagnostic",
    "Estimator",
    "History",
    "InputError",
    "LibraryFolder",
    "Linearization",
    "ModelcError",
    "ModelcWarning",
    "Move",
    "Plant",
    "Problem",
    "Result",
    "Root",
    "Roots",
    "Simulation",
    "SingularError",
    "SolveError",
    "Solver",
    "Sweep",
    "__version__",
    "analyze",
    "check",
    "closed_loop",
    "compile",
    "emit",
    "estimator",
    "explain",
    "linearize",
    "plant",
    "plot",
    "read_sweep",
    "report",
    "roots",
    "simulate",
    "sweep",
    "tear",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'modelc' has no attribute {name!r}")
    found = getattr(import_module(f"modelc.{_HOMES[name]}"), name)
    if not isinstance(found, type):
        found = import_module("modelc.data.arguments").checked(found)
        found.__module__ = __name__  # where pickle finds this very object
    globals()[name] = found
    return found
