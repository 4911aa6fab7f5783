"""Writes the tutorial's three tables. The house has C = 12 kWh/K and G = 0.2 kW/K."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

CAPACITY, CONDUCTANCE, NOISE = 12, 0.2, 0.05
random = np.random.default_rng(0)


def write(name, day, hours, columns):
    rows = [",".join(["timestamp", *columns])]
    for hour, *values in zip(hours.tolist(), *columns.values(), strict=True):
        moment = datetime(2026, 1, day) + timedelta(hours=hour)
        cells = ("" if np.isnan(value) else f"{value:.2f}" for value in values)
        rows.append(",".join([f"{moment:%Y-%m-%d %H:%M}", *cells]))
    Path(__file__).with_name(name).write_text("\n".join(rows) + "\n")


def weather(hours, mean):
    return (mean - 4 * np.cos((hours - 4) * np.pi / 12) + 2 * np.sin(hours / 20)).round(2)


def week(name, day, mean, start, lost):
    hours = np.arange(169.0)
    outside = weather(hours, mean)
    heating = random.choice([0, 2, 5, 7], 29).repeat(6)[:169]
    inside = [start]
    for k in range(168):

        def rate(t, temperature, power=heating[k]):
            return (power + CONDUCTANCE * (np.interp(t, hours, outside) - temperature)) / CAPACITY

        inside.append(solve_ivp(rate, (k, k + 1), inside[-1:], rtol=1e-10).y[0, -1])
    outside[lost] = np.nan
    measured = inside + random.normal(0, NOISE, 169)
    write(name, day, hours, {"outside [degC]": outside, "Q [kW]": heating, "T [degC]": measured})


week("week1.csv", 5, 3, 20, lost=[57, 58])
week("week2.csv", 12, 1, 21.5, lost=[])
day = np.arange(25.0)
tariff = np.select([day < 6, day < 16, day < 20], [0.12, 0.28, 0.45], 0.28)
write("tomorrow.csv", 20, day, {"outside [degC]": weather(day, 1), "price": tariff})
