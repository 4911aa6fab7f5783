"""Trajectories and incidence as PNG, SVG or PDF, drawn by Matplotlib without any window."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from modelc.backends.reports.incidence import ENTRIES, LOOP_COLOUR, TREATMENTS, Incidence
from modelc.backends.reports.panels import Panel, shared_bounds_text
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
_FEW_DOTS = 50
_MOST_IN_LEGEND, _MOST_LABELLED = 6, 60
_DOTS_PER_INCH = 130


def trajectory_picture(kind: str, title: str, time: Array, panels: Sequence[Panel]) -> bytes:
    """`kind` is png, svg or pdf."""
    columns = len(panels) if len(panels) < 4 else 2 if len(panels) == 4 else 3
    rows = -(-len(panels) // columns)
    with _styled():
        figure = Figure(
            (max(3.5 * columns, 5.5), 2.25 * rows + 0.7),
            layout=ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.08),
        )
        figure.suptitle(_short(title, 100), fontweight="bold")
        for k, panel in enumerate(panels):
            axes = figure.add_subplot(rows, columns, k + 1)
            _draw_panel(axes, time, panel)
            if k + columns >= len(panels):
                axes.set_xlabel("time", color=_MUTED)
        return _saved(figure, kind)


def _draw_panel(axes: Axes, time: Array, panel: Panel) -> None:
    signals, first = panel.signals, panel.signals[0]
    many = len(signals) > _MOST_IN_LEGEND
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
            axes.plot(*signal.dots, "o", ms=size, mew=0, color=shade, zorder=layer, clip_on=False)
    for bound in dict.fromkeys(b for signal in signals for b in signal.near_bounds):
        axes.axhline(bound, color=_BOUND, linestyle=(0, (4, 3)), linewidth=1, zorder=1.8)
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
