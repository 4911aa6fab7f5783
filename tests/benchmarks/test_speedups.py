from importlib import import_module
from pathlib import Path

from modelc.sweeps.records import Run, Sweep


def sweep_of(*pairs):
    """Seconds of scheme 0 and scheme 4 for each instance; None is a failure."""
    variants = ["0", "4 (mu 15)"]
    runs = [
        Run(number, variant, "optimal" if seconds else "failed", seconds=seconds or 99)
        for number, pair in enumerate(pairs, 1)
        for variant, seconds in zip(variants, pair, strict=True)
    ]
    return Sweep("M", variants, [], {}, runs)


def test_the_geometric_mean_and_its_exceptions(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    suite = import_module("suite")
    car, ccpp, pendulum = suite.ORIGINAL[:3]
    sweeps = {
        car: sweep_of((10, 1), (26, 1), (5, None)),
        ccpp: sweep_of((1, 2), (None, 7)),
        pendulum: sweep_of((None, 1)),
    }
    assert suite.speedups(sweeps).splitlines()[-1] == (
        "- Original: geometric mean 3.00, over 2 of 5 problems (no instance of double_pendulum was "
        "solved by both). Scheme 4 was slower on average on ccpp, and less successful on car."
    )
