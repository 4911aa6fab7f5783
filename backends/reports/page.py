"""One self-contained HTML page. Text is escaped here; the script only ever sets `textContent`."""

import base64
import hashlib
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from modelc.backends.reports.incidence import ENTRIES, LOOP_COLOUR, TREATMENTS, Incidence
from modelc.backends.reports.panels import Panel, Signal, shared_bounds_text
from modelc.backends.reports.time_axis import TimeAxis
from modelc.ir.diagnostics import Diagnostic
from modelc.ir.evaluate import Array
from modelc.ir.model import Model
from modelc.ir.printing import printable
from modelc.passes.elimination.diagonal import current_text

_MOST_NUMBERS = 600_000
"""In the trajectories that are not drawn at first, but can be asked for."""
_MOST_TIMES = 5001
_MOST_LISTED = 3000
_LEAST_ERROR = 1e-12
_SECONDS = TimeAxis("s", 1.0, None)
_GOOD = ("optimal", "ok")


class PassRow(NamedTuple):
    name: str
    what: str
    change: int
    """In the number of unknowns."""
    left: int
    items: Sequence[str] = ()


@dataclass(frozen=True)
class Page:
    model: Model
    status: str
    facts: Mapping[str, str]
    diagnostics: Sequence[Diagnostic]
    passes: Sequence[PassRow]
    incidence: Incidence
    time: Array = field(default_factory=lambda: np.empty(0))
    signals: Mapping[str, Signal] = field(default_factory=dict)
    panels: Sequence[Panel] = ()
    history: Mapping[str, Sequence[float]] = field(default_factory=dict)
    runs: Sequence[Mapping[str, Any]] = ()
    fit: Sequence[Sequence[Sequence[str]]] = ()
    """Tables, each with its heading as the first row."""
    element_errors: tuple[Array, Array] | None = None
    axis: TimeAxis = _SECONDS


def page_text(page: Page) -> str:
    style, script = (
        files("modelc.backends.reports").joinpath(name).read_text("utf-8")
        for name in ("page.css", "page.js")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    data = {"incidence": _incidence_data(page), **_trajectory_data(page)}
    data["history"] = {name: _rounded(values) for name, values in page.history.items()}
    if page.element_errors:
        edges, errors = page.element_errors
        steps = _rounded(np.maximum(errors, _LEAST_ERROR).repeat(2).tolist())
        data["mesh"] = [(page.axis.factor * edges).repeat(2)[1:-1].tolist(), steps]
    packed = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")
    sections = {
        "Fit": "".join(map(_table, page.fit)),
        "Trajectories": _TRAJECTORIES if page.signals else "",
        "Mesh": _MESH if page.element_errors else "",
        "Convergence": _CONVERGENCE if any(page.history.values()) else "",
        "Runs": _runs(page.runs) if page.runs else "",
        "Passes": _passes(page.passes),
        "Structure": _structure(page.incidence) if page.incidence.pairs else "",
    }
    sections = {title: body for title, body in sections.items() if body}
    links = "".join(f'<a href="#{title.lower()}">{title}</a>' for title in sections)
    body = "\n".join(
        f'<section id="{title.lower()}"><h2>{title}</h2>\n{content}</section>'
        for title, content in sections.items()
    )
    name, status = _text(page.model.name), _text(page.status)
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{name}: {status}</title>
<style>{style}</style></head>
<body><header><h1>{name}</h1>
<span id="status" class="{"good" if page.status in _GOOD else "bad"}">{status}</span>
<nav>{links}</nav></header>
<section id="verdict">{_verdict(page)}</section>
{body}
<noscript>The pictures need JavaScript.</noscript>
<script type="application/json" id="data">{packed}</script>
<script>{script}</script></body></html>
"""


_TRAJECTORIES = """<p class="tools"><input id="add" list="signal-names" placeholder="Add a variable"
aria-label="Add a variable"><datalist id="signal-names"></datalist>
<span id="trajectory-note" class="muted"></span></p><div id="panels" class="charts"></div>"""
_MESH = """<p class="muted">The estimated relative error of each element, and the elements'
lengths.</p><div id="mesh-charts" class="charts"></div>"""
_CONVERGENCE = """<p class="muted">The iterations of the IPOPT run that gave this point, in its
scaled terms.</p><div id="history" class="charts"></div>"""


def summary_fragment(
    status: str,
    facts: Mapping[str, str],
    tables: Sequence[Sequence[Sequence[str]]],
    diagnostics: Sequence[Diagnostic],
) -> str:
    """For a notebook, which brings its own style."""
    rows = "".join(
        f'<tr><th>{_text(name)}</th><td style="text-align: left">{_text(value)}</td></tr>'
        for name, value in {"status": status, **facts}.items()
    )
    messages = "".join(f"<li>{_text(d)}</li>" for d in diagnostics)
    return f"<table>{rows}</table>{''.join(map(_table, tables))}<ul>{messages}</ul>"


def _text(text: object) -> str:
    return escape(printable(str(text)))


def _verdict(page: Page) -> str:
    facts = "".join(
        f"<div><dt>{_text(name)}</dt><dd>{_text(value)}</dd></div>"
        for name, value in page.facts.items()
    )
    messages = "".join(
        f'<li class="{d.severity}"><b>{d.severity}</b> {_text(d.message)} '
        f'<span class="muted">{_text(d.span or "")} [{_text(d.code)}]</span></li>'
        for d in page.diagnostics
    )
    return f'<dl class="facts">{facts}</dl><ul class="messages">{messages}</ul>'


def _runs(runs: Sequence[Mapping[str, Any]]) -> str:
    rows = [["Reason", "Why", "Elements", "Iterations", "Objective", "Outcome"]]
    for run in runs:
        rows.append([run[name] for name in ("reason", "detail", "elements", "iterations")])
        rows[-1] += [f"{run['objective']:.9g}", f"{run['status']} ({run['ipopt']})"]
    return _table(rows)


def _table(rows: Sequence[Sequence[str]]) -> str:
    tags = ["th", *["td"] * (len(rows) - 1)]
    lines = (
        "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in row)
        for tag, row in zip(tags, rows, strict=True)
    )
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def _passes(rows: Sequence[PassRow]) -> str:
    most = max((row.left for row in rows), default=0) or 1
    lines = []
    for row in rows:
        what = _text(row.what)
        if row.items:
            more = len(row.items) - _MOST_LISTED
            items = [*row.items[:_MOST_LISTED], *[f"and {more} more"] * (more > 0)]
            listed = "\n".join(map(_text, items))
            what = f"<details><summary>{what}</summary><pre>{listed}</pre></details>"
        change = f"{row.change:+,}" if row.change else ""
        lines.append(
            f"<tr><th>{row.name}</th><td>{what}</td><td>{change}</td><td>{row.left:,}</td>"
            f'<td><div class="bar" style="width:{100 * row.left / most:.1f}%"></div></td></tr>'
        )
    head = "<tr><th>Pass</th><th>What it did</th><th>Change</th><th>Unknowns</th><th></th></tr>"
    return f"<table><thead>{head}</thead><tbody>{''.join(lines)}</tbody></table>"


def _structure(incidence: Incidence) -> str:
    keys = [f'<span><i class="dot" style="background:{c}"></i>{text}</span>' for text, c in ENTRIES]
    for treatment, (text, colour) in TREATMENTS.items():
        if count := sum(pair.treatment == treatment for pair in incidence.pairs):
            keys.append(f'<span><i style="background:{colour}"></i>{text} ({count:,})</span>')
    return f"""<p class="muted">Equations down and unknowns across, in block triangular order.
A frame is a loop; its last rows are the residuals, and its last columns the tearing variables.</p>
<p class="legend">{"".join(keys)}</p>
<p class="tools"><input id="find" list="column-names" placeholder="Find an unknown"
aria-label="Find an unknown"><datalist id="column-names"></datalist>
<button id="zoom-in">Zoom in</button><button id="zoom-out">Zoom out</button>
<button id="zoom-all">Whole</button>
<span class="muted">Drag to move; double-click, or hold Ctrl and scroll, to zoom.</span></p>
<div class="structure"><canvas id="matrix" tabindex="0" aria-label="Incidence matrix"></canvas>
<aside id="entry" aria-live="polite"><p class="muted">Point at an entry, or use the arrow keys.</p>
</aside></div>"""


def _incidence_data(page: Page) -> dict[str, Any]:
    pairs = []
    for pair in page.incidence.pairs:
        equation, variable = pair.equation, page.model.variables.get(pair.variable.name)
        written, current = equation.text, current_text(equation)
        pairs.append(
            {
                "name": pair.variable.label,
                "description": variable.description if variable else "",
                "treatment": pair.treatment,
                "reason": pair.reason,
                "block": pair.block + 1,
                "equation": written,
                "current": current if current != written else "",
                "place": f"{equation.span.file}:{equation.span.line}" if equation.span else "",
            }
        )
    return {
        "pairs": pairs,
        "entries": page.incidence.entries,
        "loops": page.incidence.loops,
        "kinds": ENTRIES,
        "treatments": {treatment: colour for treatment, (_, colour) in TREATMENTS.items()},
        "loopColour": LOOP_COLOUR,
    }


def _trajectory_data(page: Page) -> dict[str, Any]:
    """Equal signals, which aliases are, share one series."""
    count = len(page.time)
    rows = np.linspace(0, count - 1, min(count, _MOST_TIMES)).round().astype(int)
    drawn = {s.name: s for panel in page.panels for s in panel.signals}
    series: list[list[float | None]] = []
    place: dict[bytes, int] = {}
    signals, room = {}, _MOST_NUMBERS
    for name, signal in (drawn | dict(page.signals)).items():
        values = signal.values[rows]
        values = values[:1] if (values == values[0]).all() else values
        if (key := values.tobytes()) not in place:
            if name not in drawn and room < len(values):
                continue
            room -= len(values)
            place[key] = len(series)
            series.append(_rounded(values.tolist()))
        remarks = signal.unit, signal.description, signal.bounds_text
        dots = signal.dots and [
            (page.axis.factor * signal.dots[0]).tolist(),
            _rounded(signal.dots[1].tolist()),
        ]
        signals[name] = [place[key], signal.near_bounds, *remarks, dots]
    notes = ["Dashed lines are bounds."]
    if page.axis.dates:
        notes.append(f"Time 0 is {page.axis.dates.origin:%Y-%m-%d %H:%M:%S %Z}".strip() + ".")
    if len(signals) < len(page.signals):
        notes.append(f"The page holds {len(signals):,} of {len(page.signals):,} variables.")
    if len(rows) < count:
        notes.append(f"It shows {len(rows):,} of {count:,} times.")
    return {
        "time": (page.axis.factor * page.time[rows]).tolist(),
        "timeUnit": page.axis.unit,
        "series": series,
        "signals": list(signals.items()),
        "panels": [
            [p.title, [s.name for s in p.signals], shared_bounds_text(p.signals)]
            for p in page.panels
        ],
        "note": " ".join(notes),
    }


def _rounded(values: Iterable[float]) -> list[float | None]:
    return [float(f"{value:.7g}") if math.isfinite(value) else None for value in values]
