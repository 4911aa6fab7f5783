"""`modelc check`."""

import argparse
from collections import Counter
from pathlib import Path

from modelc.backends.exports.ci_formats import FORMATS, Case
from modelc.checking import TIME_LIMIT, Check, check
from modelc.cli.common import Outcome, add_model_arguments, positive_number
from modelc.cli.output import harmless
from modelc.ir.diagnostics import InputError, listing
from modelc.ir.files import check_output, write_file
from modelc.passes.conditional.states import Fault, state_text
from modelc.passes.conditional.verdict import METHODS
from modelc.version import VERSION

EXAMPLES = """\
  modelc check plant.mo
  modelc check models/ --all --strict --format github
  modelc check models/ --all --output check.sarif"""

_EXIT_CODES = {"nonsingular": 0, "singular": 1, "error": 2, "unknown": 3}
_BUG = 70
_FORMAT_OF_SUFFIX = {".sarif": "sarif", ".xml": "junit"}
_MOST_LISTED = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add = parser.add_argument
    add("--all", action="store_true", help="check every model in the files and folders")
    add("--strict", action="store_true", help="fail on warnings too")
    add("--method", choices=METHODS, default="sat", help="mip is the paper's (default: sat)")
    limit = f"seconds for each model, after which it is unknown (default: {TIME_LIMIT:g})"
    add("--time-limit", type=positive_number, default=TIME_LIMIT, metavar="S", help=limit)
    add("--format", choices=["text", *FORMATS], help="of the report (default: text)")
    add("--output", metavar="FILE", help="write the report here; .sarif and .xml set its format")


def run(arguments: argparse.Namespace) -> Outcome:
    output, strict = arguments.output, arguments.strict
    form = arguments.format or _FORMAT_OF_SUFFIX.get(Path(output or "").suffix.lower(), "text")
    if output:
        check_output(output, arguments.files)
    try:
        result = check(
            arguments.files,
            arguments.model,
            parameters=dict(arguments.set),
            all_models=arguments.all,
            method=arguments.method,
            time_limit=arguments.time_limit,
        )
    except InputError as failure:  # CI wants this in its report too
        first = next((each for each in arguments.files if each not in arguments.library), None)
        result = Check("error", tuple(failure.diagnostics), arguments.model or first, first)
    results = result.models or (result,)
    text = report = _text(result, strict)
    if form in FORMATS:
        report = FORMATS[form]([_case(each, strict) for each in results], VERSION)
    if output:
        write_file(output, f"{report}\n".encode(errors="backslashreplace"))
    else:
        text = report
    # The report lists the faults, and GitHub would take commands from quoted source lines.
    shown = [d for d in result.diagnostics if d.severity != "note" or "determined" not in d.code]
    if arguments.json:
        shown = list(result.diagnostics)
    elif form == "github" and not output:
        shown = []
    return Outcome(result.status, text, result.to_json(), shown, _exit_code(result, strict))


def _warnings(result: Check) -> int:
    return sum(found.severity == "warning" for found in result.diagnostics)


def _exit_code(result: Check, strict: bool) -> int:
    codes = {found.code for found in result.diagnostics if found.severity != "note"}
    if "internal" in codes:
        return _BUG
    if strict and result.status == "nonsingular" and codes:
        return _EXIT_CODES["unknown" if codes == {"check-incomplete"} else "singular"]
    return _EXIT_CODES[result.status]


def _case(result: Check, strict: bool) -> Case:
    code = _exit_code(result, strict)
    return Case(
        result.model or "modelc",
        result.file,
        "passed" if code == 0 else "failure" if code == 1 else "error",
        _headline(result, strict),
        result.diagnostics,
        sum(result.seconds.values()),
    )


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _headline(result: Check, strict: bool) -> str:
    if result.status == "error":
        return "not checked"
    if result.status == "unknown":
        return "unknown at the time limit"
    if result.status == "singular":
        where = f"where {state_text(result.state)}" if result.state else "in every state"
        return f"singular {where}"
    if not result.counts:
        return "no models"
    sizes = [_counted(result.counts[f"{noun}s"], noun) for noun in ("equation", "condition")]
    if warnings := _warnings(result):
        sizes.append(_counted(warnings, "warning") + "; --strict allows none" * strict)
    return f"nonsingular in every state ({', '.join(sizes)})"


def _text(result: Check, strict: bool) -> str:
    if result.status == "error" and result.models is None:
        return ""
    results = (result,) if result.models is None else result.models
    lines = []
    for each in results:
        lines.append(f"{each.model}: {_headline(each, strict)}")
        lines += _part("over-determined", each.overdetermined)
        lines += _part("under-determined", each.underdetermined)
    if len(results) > 1:
        tally = Counter(each.status.replace("error", "not checked") for each in results)
        counts = ", ".join(f"{number} {status}" for status, number in sorted(tally.items()))
        lines.append(f"{len(results)} models: {counts}")
    return "\n".join(map(harmless, lines))


def _part(title: str, fault: Fault | None) -> list[str]:
    if not fault or not (fault.equations or fault.variables):
        return []
    equations, names = fault
    unknowns = listing(names, _MOST_LISTED) or "no unknown"
    lines = [f"  {title}: {_counted(len(equations), 'equation')} for {unknowns}"]
    for equation in equations[:_MOST_LISTED]:
        place = f"{equation.span.file}:{equation.span.line}: " if equation.span else ""
        lines.append(f"    {place}{equation.text}")
    if len(equations) > _MOST_LISTED:
        lines.append(f"    and {len(equations) - _MOST_LISTED} more, which --json lists")
    return lines
