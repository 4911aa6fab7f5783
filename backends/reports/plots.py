"""Trajectories and incidence as PNG, SVG or PDF, drawn by Matplotlib without any window."""

import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator

from modelc.backends.reports.incidence import ENTRIES, LOOP_COLOUR, TREATMENTS, Incidence
from modelc.backends.reports.panels import Panel, Signal, shared_bounds_text
from modelc.backends.reports.time_axis import TimeAxis
from modelc.ir.evaluate import Array
from modelc.ir.printing import printable

_STYLE: Any = {
    "text.parse_math": False,  # a name may hold dollar signs
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 6),
    "svg.fonttype": "none",
    "svg.hashsalt": "modelc",
    "pdf.fonttype": 42,
    "font.size": 9,
    "axes.edgecolor": "#8a919c",
    "xtick.color": "#4c5563",
    "ytick.color": "#4c5563",
    "legend.frameon": False,
}
_NO_DATES: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
_CURVE, _BOUND, _MUTED = "#1f62b8", "#d1342f", "#5b6472"
_DOTS = "#e07b1a"
_OVERLAID = ("#2a9461", "#8b4fc2", "#30343b", "#c2498f")
_FEW_DOTS = 50
_MOST_IN_LEGEND, _MOST_LABELLED = 6, 60
_DOTS_PER_INCH = 130


class Overlay(NamedTuple):
    """Another result, to be drawn over the first."""

    time: Array
    signals: Mapping[str, Signal]


def trajectory_figure(
    title: str,
    axis: TimeAxis,
    time: Array,
    panels: Sequence[Panel],
    overlays: Sequence[Overlay] = (),
    labels: Sequence[str] = (),
    switches: Sequence[float] = (),
) -> Figure:
    """`labels` name the result and then each overlay. Dotted lines mark the `switches`."""
    columns = len(panels) if len(panels) < 4 else 2 if len(panels) == 4 else 3
    rows = -(-len(panels) // columns)
    with _styled():
        figure = _Picture(
            (
                max((4.6 if columns < 3 else 3.9) * columns, 6.5),
                2.4 * rows + 0.7 + 0.3 * bool(labels),
            ),
            layout=ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.08),
        )
        figure.suptitle(_short(title, 100), fontweight="bold")
        for k, panel in enumerate(panels):
            axes = figure.add_subplot(rows, columns, k + 1)
            _draw_panel(axes, axis, time, panel)
            _draw_overlays(axes, axis, panel, overlays)
            for number, place in enumerate(_placed(axis, np.array(switches)).tolist()):
                axes.axvline(place, color=_MUTED, lw=0.7, ls=":", gid=f"switch-{k}-{number}")
            _mark_time(axes, axis, labelled=k + columns >= len(panels))
        if labels:
            keys = [Line2D([], [], **_look(k)) for k in range(len(labels))]
            names = [_short(label, 40) for label in labels]
            figure.legend(keys, names, loc="outside lower center", ncols=min(len(keys), 4))
        return figure


def picture_bytes(figure: Figure, kind: str) -> bytes:
    """`kind` is png, svg or pdf."""
    with _styled():
        return _saved(figure, kind)


class _Picture(Figure):
    """A notebook shows it even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        return picture_bytes(self, "png")


def _look(number: int) -> dict[str, Any]:
    """Of a result's curves, by its place among the results."""
    if not number:
        return {"color": _CURVE, "lw": 1.6}
    k = number - 1
    return {"color": _OVERLAID[k % len(_OVERLAID)], "lw": 1.3, "ls": ("--", "-.", ":")[k % 3]}


def _placed(axis: TimeAxis, time: Array) -> Array:
    if not (axis.dates and axis.dates.origin):
        return time * axis.factor
    return np.asarray(dates.date2num(axis.dates.origin) + time * axis.dates.seconds / 86400)  # type: ignore[no-untyped-call]


def _mark_time(axes: Axes, axis: TimeAxis, labelled: bool) -> None:
    label = axis.label
    if axis.dates and axis.dates.origin:
        zone = axis.dates.origin.tzinfo
        locator = dates.AutoDateLocator(zone, minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
        days = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
        firsts = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
        formatter = dates.ConciseDateFormatter(
            locator, zone, days, zero_formats=firsts, show_offset=False
        )  # type: ignore[no-untyped-call]
        axes.xaxis.set(major_locator=locator, major_formatter=formatter)
        first = dates.num2date(axes.get_xlim()[0], zone)  # type: ignore[no-untyped-call]
        label = f"from {first:%Y-%m-%d %H:%M}" + f" {first:%Z}" * bool(zone)
    else:
        steps = [1, 2, 3, 6, 10] if axis.unit == "h" else [1, 2, 2.5, 5, 10]
        axes.xaxis.set_major_locator(MaxNLocator(7, steps=steps))
    if labelled:
        axes.set_xlabel(label, color=_MUTED)


def _draw_overlays(axes: Axes, axis: TimeAxis, panel: Panel, overlays: Sequence[Overlay]) -> None:
    for k, (time, signals) in enumerate(overlays, 1):
        for signal in filter(None, (signals.get(each.name) for each in panel.signals)):
            if signal.dots and not signal.values.any():
                axes.plot(_placed(axis, signal.dots[0]), signal.dots[1], **_look(k))
            else:
                axes.plot(_placed(axis, time), signal.values, **_look(k))


def _draw_panel(axes: Axes, axis: TimeAxis, time: Array, panel: Panel) -> None:
    signals, first, time = panel.signals, panel.signals[0], _placed(axis, time)
    many = len(signals) > _MOST_IN_LEGEND
    dashed: Any = {"color": _BOUND, "linestyle": (0, (4, 3)), "linewidth": 1, "zorder": 1.8}
    lines = []
    for k, signal in enumerate(signals):
        colour = mpl.colormaps["viridis"](0.9 * k / len(signals)) if many else f"C{k}"
        lines += axes.plot(
            time, signal.values, color=colour if k or many else _CURVE, lw=1.6 - many / 2
        )
        if signal.dots:
            shade = _DOTS if len(signals) == 1 else lines[-1].get_color()
            # Many dots would hide the curve, while the curve would hide a few.
            size, layer = (4.5, 3) if len(signal.dots[0]) <= _FEW_DOTS else (2.6, 1.9)
            dots = _placed(axis, signal.dots[0]), signal.dots[1]
            axes.plot(*dots, "o", ms=size, mew=0, color=shade, zorder=layer, clip_on=False)
        for limit in signal.limits:
            axes.plot(time, limit, **dashed)
    for bound in dict.fromkeys(b for signal in signals for b in signal.near_bounds):
        axes.axhline(bound, **dashed)
    if 1 < len(signals) <= _MOST_IN_LEGEND:
        axes.legend(lines, [_short(signal.name, 24) for signal in signals], fontsize=7)
    heading = f"{panel.title} [{first.unit}]" if first.unit else panel.title
    remarks = [first.description, shared_bounds_text(signals)]
    remark = "; ".join(_short(text, 54 - len(remarks[1])) for text in remarks if text)
    axes.set_title(_short(heading, 40), loc="left", fontsize=10, pad=15)
    axes.annotate(
        remark, (0, 1), (0, 4), "axes fraction", "offset points", fontsize=7.5, color=_MUTED
    ).set_in_layout(False)
    axes.margins(x=0, y=0.08)
    axes.grid(color="#e8eaee", linewidth=0.7)
    axes.spines[["top", "right"]].set_visible(False)


def incidence_picture(kind: str, title: str, incidence: Incidence) -> bytes:
    pairs, size = incidence.pairs, max(len(incidence.pairs), 1)
    labelled = size <= _MOST_LABELLED
    side = float(np.clip(3.5 + size / 8, 5, 9))
    with _styled():
        figure = Figure((side + 1.5 * labelled, side + 1), layout="constrained")
        axes = figure.add_subplot(xlim=(0, size), ylim=(size, 0), aspect="equal")
        figure.suptitle(_short(title, 70), fontweight="bold")
        for first, count, solved in incidence.loops:
            corner, edge, end = (first, first), first + solved, first + count
            axes.add_patch(Rectangle(corner, count, count, fc="#fbf1f0", lw=0, zorder=0))
            axes.add_patch(Rectangle(corner, count, count, ec=LOOP_COLOUR, fill=False, lw=0.8))
            if solved:
                axes.plot(
                    [first, end], [edge, edge], [edge, edge], [first, end], c=LOOP_COLOUR, lw=0.5
                )
        half = max(
            0.5, size / 220
        )  # a treatment stays visible where a cell is smaller than a pixel
        square = half * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
        order = sorted(range(len(pairs)), key=lambda k: pairs[k].treatment != "eliminated")
        colours = [TREATMENTS[pairs[k].treatment][1] for k in order]
        axes.add_collection(
            PolyCollection([square + k + 0.5 for k in order], fc=colours, zorder=0.5)
        )
        rows, columns, kinds = np.array(incidence.entries, dtype=int).reshape(-1, 3).T
        width = max(0.5 if labelled else 0.8, size / 450)
        dots = EllipseCollection(
            width,
            width,
            0,
            units="xy",
            offsets=np.column_stack([columns, rows]) + 0.5,
            offset_transform=axes.transData,
            facecolors=[ENTRIES[k][1] for k in kinds],
        )
        axes.add_collection(dots)
        axes.xaxis.tick_top()
        if labelled:
            places, points = np.arange(len(pairs)) + 0.5, 8 if size < 30 else 6
            names = [_short(pair.variable.label, 24) for pair in pairs]
            axes.set_xticks(places, names, rotation=90, fontsize=points)
            axes.set_yticks(places, [_short(p.equation.text, 36) for p in pairs], fontsize=points)
        else:
            axes.set(xlabel="variables", ylabel="equations")
            axes.xaxis.set_label_position("top")
        present = {pair.treatment for pair in pairs}
        keys: list[Any] = [
            Line2D([], [], marker="o", ms=5, ls="", color=colour, label=meaning)
            for meaning, colour in ENTRIES
        ]
        keys += [
            Patch(fc=c, label=text)
            for treatment, (text, c) in TREATMENTS.items()
            if treatment in present
        ]
        figure.legend(handles=keys, loc="outside lower center", ncols=3, fontsize=8)
        return _saved(figure, kind)


@contextmanager
def _styled() -> Iterator[None]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _short(text: str, most: int) -> str:
    return printable(text if len(text) <= most else text[: most - 1] + "…")


def _saved(figure: Figure, kind: str) -> bytes:
    """The same bytes for the same picture."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=_DOTS_PER_INCH, metadata=_NO_DATES.get(kind))
    return buffer.getvalue()
