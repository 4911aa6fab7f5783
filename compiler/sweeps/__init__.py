"""Many solves of one problem: perturbed starts or parameter rows, across elimination schemes."""

from modelc.sweeps.driver import sweep
from modelc.sweeps.journal import read_sweep
from modelc.sweeps.records import Sweep

__all__ = ["Sweep", "read_sweep", "sweep"]
