"""The data of a controller: forecasts that may be replaced, and the past of what is delayed."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from modelc.backends.numerics.measurements import Data
from modelc.backends.numerics.trajectories import Recording, Trajectories
from modelc.data.forms import Table, as_sheets
from modelc.data.recordings import coverage_warnings
from modelc.ir.build import symbol
from modelc.ir.diagnostics import Diagnostic, InputError, listing
from modelc.options import matching_names
from modelc.result import Result
from modelc.solving.sources import Sources


class Forecast:
    def __init__(
        self, sources: Sources, pasts: Mapping[tuple[str, str], tuple[float, float]]
    ) -> None:
        """`pasts` has the lag and the first value, by each delay's input and source."""
        request, self.remarks = sources.default
        self._sources, self._pasts = replace(sources, clock=request.clock), pasts
        self.clock, self.given = request.clock, dict(request.data.recorded)
        names = [s.name for s in self.given]
        self.stepwise = {
            n for each in sources.stepwise for n in matching_names(each, names, "recorded input")
        }
        self._own = {
            symbol(name): Recording(Trajectories(np.zeros(1), {name: np.array([first])}), name)
            for (name, _), (_, first) in pasts.items()
        }
        self.data = Data(self.given | self._own)

    def replace(self, table: Table) -> list[str]:
        """Some or all columns. Returns why not, if the table has gaps or words."""
        sheets = as_sheets(table)
        try:
            new = replace(self._sources, inputs=sheets, stepwise=()).default[0].data.recorded
            stepwise = [s.name for s in new if s.name in self.stepwise]
            if stepwise:
                new = (
                    replace(self._sources, inputs=sheets, stepwise=stepwise)
                    .default[0]
                    .data.recorded
                )
        except InputError as failure:
            if failure.diagnostics[0].code != "table":
                raise
            return [f"the last forecast is kept, since {failure.diagnostics[0].message}"]
        if others := listing(s.name for s in new if s not in self.given):
            message = f"{others} had no data when the controller was made, so it is decided"
            raise InputError.at(None, "usage", message)
        self.given |= new
        self.data = Data(self.given | self._own)
        return []

    def warnings(self, time: float, horizon: float) -> list[Diagnostic]:
        return coverage_warnings(self.given, np.array([time, time + horizon])) if self.given else []

    def remember(self, time: float, period: float, result: Callable[[], Result] | None) -> None:
        """What the plan says of each delayed source in this period."""
        if not (self._pasts and result):
            return
        plan = result()
        rows = plan.files.get("rows", plan.trajectories)
        inside = rows.time[
            (rows.time > time + 1e-9 * period) & (rows.time < time + (1 - 1e-9) * period)
        ]
        times = np.concatenate([[time], inside, [time + period]])
        probes = np.clip(times, time + 1e-9 * period, time + (1 - 1e-9) * period)
        for (name, source), (lag, _) in self._pasts.items():
            old = self._own[symbol(name)].table
            kept = slice(max(int(old.time.searchsorted(time)) - 1, 0), None)
            early = old.time[kept] if len(old.time) > 1 else np.array([time + lag])
            values = np.append(old.signals[name][kept], rows.sample(source, probes))
            table = Trajectories(
                np.append(np.minimum(early, time + lag), times + lag), {name: values}
            )
            self._own[symbol(name)] = Recording(table, name)
        self.data = Data(self.given | self._own)
