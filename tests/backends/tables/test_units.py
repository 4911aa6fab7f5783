import math

import numpy as np
import pytest

from modelc.backends.tables.units import UnitError, converted


@pytest.mark.parametrize(
    ("given", "wanted", "factor"),
    [
        ("rps", "Hz", 1), ("cycles/min", "Hz", 1 / 60), ("rpm", "1/min", 1), ("rev/s", "1/s", 1),
        ("kHz", "rpm", 6e4), ("rps", "rad/s", 2 * math.pi), ("cycles/min", "deg/s", 6),
        ("Nm", "N.m", 1), ("kNm", "N.m", 1e3), ("Nmm", "N.m", 1e-3), ("kNm/rad", "N.m/rad", 1e3),
        ("kNm2", "N.m2", 1e3), ("nm", "m", 1e-9), ("mOhm", "Ohm", 1e-3), ("MOhm", "kOhm", 1e3),
        ("mOhm.m", "Ohm.m", 1e-3),
    ],
)  # fmt: skip
def test_factors(given, wanted, factor):
    assert converted(np.ones(1), given, wanted) == pytest.approx([factor], rel=1e-12)


@pytest.mark.parametrize(
    ("given", "wanted"),
    [("Hz", "rad/s"), ("1/min", "rad/s"), ("rad/s", "Hz"), ("deg/s", "1/s"), ("arcmin", "1"), ("Nm3/h", "m3/s")],
)  # fmt: skip
def test_an_angle_is_not_a_count(given, wanted):
    with pytest.raises(UnitError, match="cannot be converted"):
        converted(np.ones(1), given, wanted)
