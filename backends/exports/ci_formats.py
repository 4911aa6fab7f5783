"""Findings as GitHub annotations, SARIF 2.1.0 and JUnit XML. Text from models stays text."""

import json
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple
from urllib.parse import quote
from xml.etree import ElementTree

from modelc.ir.diagnostics import Diagnostic, Span

_NOT_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028\u2029]")
_GITHUB_LEVELS = {"error": "error", "warning": "warning", "note": "notice"}


class Case(NamedTuple):
    """One model's result. `error` means that there is no verdict."""

    name: str
    file: str | None
    outcome: Literal["passed", "failure", "error"]
    summary: str
    diagnostics: Sequence[Diagnostic]
    seconds: float


def github(cases: Sequence[Case], version: str) -> str:
    """One workflow command for each finding. No model's text stands outside such a command."""
    lines = []
    for case in cases:
        for found in case.diagnostics:
            fields: dict[str, object] = {}
            if span := found.span:
                fields = {"file": _relative(span.file).as_posix(), "line": span.line}
                fields["col"] = span.column
            fields["title"] = f"{case.name}: {found.code}"
            properties = ",".join(
                f"{key}={_command_text(str(value)).replace(':', '%3A').replace(',', '%2C')}"
                for key, value in fields.items()
            )
            level = _GITHUB_LEVELS[found.severity]
            lines.append(f"::{level} {properties}::{_command_text(found.message)}")
    passed = sum(case.outcome == "passed" for case in cases)
    return "\n".join([*lines, f"modelc {version}: {passed} of {len(cases)} passed"])


def _command_text(text: str) -> str:
    return _CONTROL.sub(" ", text).replace("%", "%25").replace("\r", "%0D").replace("\n", "%0A")


def sarif(cases: Sequence[Case], version: str) -> str:
    """One run. The notes that follow a finding become its related locations."""
    results: list[dict[str, Any]] = []
    for case in cases:
        leader: dict[str, Any] = {}
        for found in case.diagnostics:
            span = found.span or (Span(case.file, 1, 1) if case.file else None)
            message = {"text": _sarif_text(found.message)}
            if found.severity == "note" and span and leader.get("ruleId") == found.code:
                related = leader.setdefault("relatedLocations", [])
                related.append({"id": len(related) + 1, **_location(span), "message": message})
                continue
            leader = {"ruleId": found.code, "level": found.severity, "message": message}
            leader["locations"] = [_location(span)] if span else []
            leader["properties"] = {"model": case.name}
            results.append(leader)
    rules = [
        {"id": code, "shortDescription": {"text": code.replace("-", " ")}}
        for code in sorted({result["ruleId"] for result in results})
    ]
    run = {
        "tool": {"driver": {"name": "modelc", "version": version, "rules": rules}},
        "invocations": [{"executionSuccessful": all(case.outcome != "error" for case in cases)}],
        "columnKind": "unicodeCodePoints",
        "results": results,
    }
    schema = "https://json.schemastore.org/sarif-2.1.0.json"
    return json.dumps({"$schema": schema, "version": "2.1.0", "runs": [run]}, indent=2)


def _sarif_text(text: str) -> str:
    """SARIF reads `{0}` as a placeholder and `[text](target)` as a link."""
    if "](" in text:
        text = re.sub(r"([\\\[\]])", r"\\\1", text)
    return text.replace("{", "{{").replace("}", "}}")


def _location(span: Span) -> dict[str, Any]:
    path = _relative(span.file)
    uri = path.as_uri() if path.is_absolute() else quote(path.as_posix(), errors="surrogateescape")
    region = {"startLine": span.line, "startColumn": span.column}
    return {"physicalLocation": {"artifactLocation": {"uri": uri}, "region": region}}


def _relative(file: str) -> Path:
    """CI services find a file by its path from the checkout, where they run us."""
    path = Path(file)
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def junit(cases: Sequence[Case], version: str) -> str:
    """A test case for each model, in ASCII, so that no locale can spoil it."""
    totals = {
        "name": "modelc check",
        "tests": str(len(cases)),
        "failures": str(sum(case.outcome == "failure" for case in cases)),
        "errors": str(sum(case.outcome == "error" for case in cases)),
        "time": f"{sum(case.seconds for case in cases):.3f}",
    }
    root = ElementTree.Element("testsuites", totals)
    suite = ElementTree.SubElement(root, "testsuite", totals)
    properties = ElementTree.SubElement(suite, "properties")
    ElementTree.SubElement(properties, "property", name="version", value=version)
    for case in cases:
        file = _xml_text(_relative(case.file).as_posix()) if case.file else "modelc"
        names = {"name": _xml_text(case.name), "classname": file, "time": f"{case.seconds:.3f}"}
        element = ElementTree.SubElement(suite, "testcase", names)
        details = _xml_text("\n".join(map(str, case.diagnostics)))
        if case.outcome != "passed":
            message = _xml_text(case.summary)
            ElementTree.SubElement(element, case.outcome, message=message).text = details
        elif details:
            ElementTree.SubElement(element, "system-out").text = details
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root).decode()


def _xml_text(text: str) -> str:
    return _NOT_IN_XML.sub("\ufffd", text)


FORMATS: dict[str, Callable[[Sequence[Case], str], str]] = {
    "github": github,
    "sarif": sarif,
    "junit": junit,
}
