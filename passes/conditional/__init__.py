"""Structural analysis of models whose equations depend on conditions."""

from modelc.passes.conditional.states import SingularState, singular_state

__all__ = ["SingularState", "singular_state"]
