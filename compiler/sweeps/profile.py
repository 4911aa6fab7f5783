"""Dolan and Moré's performance profile."""

import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from modelc.ir.files import FilePath, write_file

PLOTS = (".png", ".svg", ".pdf")
_COLOURS = ("#000000", "#E69F00", "#009E73", "#CC79A7", "#0072B2")  # by scheme; Okabe and Ito
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (9, 3)))


def profile_steps(ratios: Sequence[float], end: float) -> tuple[list[float], list[float]]:
    """From each τ on, the share of instances solved within τ times the best time."""
    finite = sorted(ratio for ratio in ratios if math.isfinite(ratio))
    shares = {1.0: 0.0} | {ratio: (k + 1) / len(ratios) for k, ratio in enumerate(finite)}
    shares[end] = max(shares.values())
    return list(shares), list(shares.values())


def draw_profile(ratios: Mapping[str, Sequence[float]], title: str, path: FilePath) -> None:
    """A curve for each variant, in the format that the suffix names."""
    from matplotlib import rc_context, ticker
    from matplotlib.figure import Figure

    finite = [ratio for each in ratios.values() for ratio in each if math.isfinite(ratio)]
    end = max(2.0, 1.2 * max(finite, default=1.0))
    figure = Figure(figsize=(7.5, 4.2), dpi=150, layout="constrained")
    axes = figure.subplots()
    drawn: list[str] = []
    for variant, each in ratios.items():
        scheme = variant.partition(" ")[0]
        axes.step(
            *profile_steps(each, end),
            where="post",
            label=variant.replace("mu ", "μ = "),
            color=_COLOURS[int(scheme) % len(_COLOURS)] if scheme.isdecimal() else None,
            linestyle=_DASHES[drawn.count(scheme) % len(_DASHES)],
        )
        drawn.append(scheme)
    count = max(map(len, ratios.values()), default=0)
    axes.set_title(f"{title}: {count} valid instances", parse_math=False)
    axes.set_xscale("log", base=2)
    axes.set(xlim=(1, end), ylim=(-0.02, 1.02))
    axes.set(xlabel="τ, as a multiple of the fastest scheme's time", ylabel="Solved within τ")
    if end < 4:
        axes.xaxis.set_major_locator(ticker.MultipleLocator(0.25 if end < 3 else 0.5))
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    axes.grid(alpha=0.3)
    figure.legend(title="Scheme", loc="outside right upper")
    kind, stream = Path(path).suffix.lower()[1:], io.BytesIO()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
    with rc_context({"svg.hashsalt": "modelc"}):
        figure.savefig(stream, format=kind, metadata=undated)
    write_file(path, stream.getvalue())
