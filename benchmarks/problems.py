"""The benchmark problems: the paper's originals, where their folder is present, and our own."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent
CORPUS = Path(os.environ.get("MODELC_PROBLEMS", PROJECT / "problems")).resolve()
"""The folder with the public problems; docs/benchmarks.md says what it holds."""


@dataclass(frozen=True)
class Benchmark:
    name: str
    files: tuple[Path, ...]
    model: str | None
    elements: int
    points: int
    guess: Path | None
    sigma: float
    """The standard deviation of the factors on the initial state, from the paper's Table 2."""
    limits: tuple[tuple[str, tuple[float, float]], ...] = ()
    """Physical ranges that the model does not declare, but that a perturbed start must keep to."""

    @property
    def present(self) -> bool:
        return all(path.is_file() for path in (*self.files, self.guess) if path)


def in_fresh_process(function, *arguments):
    """With no warm cache and no memory from earlier runs, and one BLAS thread as `modelc` has."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _corpus(*names: str) -> tuple[Path, ...]:
    return tuple(CORPUS / name for name in names)


def _ours(name: str, elements: int, points: int, sigma: float) -> Benchmark:
    files = (PROJECT / "testmodels" / f"{name}.mop",)
    return Benchmark(f"our_{name}", files, None, elements, points, None, sigma)


ORIGINAL = (
    Benchmark(
        name="car",
        files=_corpus("optimica/vehicle_turn.mop"),
        model="Turn",
        elements=60,
        points=3,
        guess=CORPUS / "paper/car_guess.csv",
        sigma=0.1,
    ),
    Benchmark(
        name="ccpp",
        files=_corpus("optimica/CombinedCycle.mo", "optimica/CombinedCycleStartup.mop"),
        model="CombinedCycleStartup.Startup6",
        elements=50,
        points=3,
        guess=CORPUS / "optimica/ccpp_init.txt",
        sigma=0.3,
    ),
    Benchmark(
        name="double_pendulum",
        files=_corpus("paper/DoublePendulum.bmo", "paper/double_pendulum.mop"),
        model="SwingUp",
        elements=100,
        points=3,
        guess=CORPUS / "paper/double_pendulum_guess.csv",
        sigma=0.3,
    ),
    Benchmark(
        name="fourbar",
        files=_corpus("paper/Fourbar1.bmo", "paper/fourbar.mop"),
        model="Slide",
        elements=60,
        points=3,
        guess=CORPUS / "paper/fourbar_guess.csv",
        sigma=0.03,
    ),
    Benchmark(
        name="distillation",
        files=_corpus(
            "optimica/JMExamples.mo", "optimica/JMExamples_opt.mop", "paper/distillation.mop"
        ),
        model="Distillation",
        elements=20,
        points=3,
        guess=CORPUS / "paper/distillation_guess.csv",
        sigma=0.2,
        limits=(("xA", (0.0, 1.0)),),
    ),
)
OURS = (
    _ours("car", 60, 3, 0.1),
    _ours("power_plant", 40, 4, 0.3),
    _ours("double_pendulum", 100, 3, 0.3),
    _ours("four_bar", 60, 3, 0.03),
    _ours("column", 20, 3, 0.2),
)
LIBRARY = (Benchmark("drum_boiler", _corpus("thermo/drum.mop"), "DrumStartup", 25, 5, None, 0.3),)
"""In place of the paper's boiler, which is proprietary. It needs the Modelica Standard Library."""
