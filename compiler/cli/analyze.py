"""`modelc analyze`."""

import argparse
from collections import Counter

from modelc.analysis import Analysis, analyze
from modelc.cli import compiling, showing
from modelc.cli.common import Outcome, add_model_arguments
from modelc.explaining import explain
from modelc.ir.diagnostics import listing
from modelc.passes.structure.partition import MATCHINGS

EXAMPLES = """\
  modelc analyze problem.mop --scheme 2
  modelc analyze problem.mop --explain y4
  modelc analyze problem.mop --report structure.html --plot incidence.svg"""
_MOST_SHOWN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    compiling.add_elimination_arguments(parser)
    purpose = "which equations of a non-square model to use (default min-cost)"
    parser.add_argument("--matching", choices=MATCHINGS, default=MATCHINGS[0], help=purpose)
    parser.add_argument("--explain", metavar="NAME", help="tell one variable's story")
    showing.add_arguments(parser, trajectories=False)


def run(arguments: argparse.Namespace) -> Outcome:
    showing.check_outputs(arguments)
    with showing.progress("analyzing") as say:
        analysis = analyze(
            arguments.files,
            arguments.model,
            parameters=dict(arguments.set),
            matching=arguments.matching,
            **compiling.elimination_keywords(arguments),
        )
        text, fields = summary(analysis), analysis.to_json()
        if arguments.explain is not None:
            story = explain(analysis, arguments.explain)
            text, fields["explanation"] = str(story), story.to_json()
        say("drawing")
        showing.write(arguments, analysis)
    return Outcome("ok", text, fields, analysis.diagnostics)


def summary(analysis: Analysis) -> str:
    flat, loops = analysis.flat, [t for t in analysis.torn_blocks if len(t.block.variables) > 1]
    lines = [f"{flat.name}: {len(flat.equations)} equations, {len(flat.orders)} unknowns"]
    if parts := analysis.partition:
        lines.append(f"observable: {listing(parts.observable, _MOST_SHOWN) or 'none'}")
        lines.append(f"unobservable: {listing(parts.unobservable, _MOST_SHOWN) or 'none'}")
        lines += _some("redundant equations", [f"{e.span}: {e.text}" for e in parts.redundant])
    else:
        removed, dae = Counter(analysis.removed.values()), analysis.dae
        kinds = {"alias": "aliases", "variability": "static", "discrete": "discrete"}
        lines.append("removed first: " + ", ".join(f"{removed[k]} {kinds[k]}" for k in kinds))
        lines.append(
            f"index {analysis.index}, states: {listing(analysis.states, _MOST_SHOWN) or 'none'}"
        )
        lines.append(
            f"algebraic variables: {dae['eliminated']} eliminated, {dae['algebraic']} kept"
        )
    lines.append(f"blocks: {len(analysis.torn_blocks)}, of which loops: {len(loops)}")
    described = [
        f"{len(t.block.variables)} {'linear' if t.block.linear else 'nonlinear'} equations, "
        f"iterating on {listing(s.label for s in t.tearing_variables)}"
        for t in loops
    ]
    kept = [f"{name}: {reason}" for name, reason in analysis.kept.items()]
    return "\n".join([*lines, *_some("loops", described), *_some("kept", kept)])


def _some(title: str, items: list[str]) -> list[str]:
    more = [f"and {len(items) - _MOST_SHOWN} more; --json lists all"] * (len(items) > _MOST_SHOWN)
    return [f"{title}:", *(f"  {item}" for item in [*items[:_MOST_SHOWN], *more])] if items else []
