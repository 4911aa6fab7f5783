"""A controller as a unit for co-simulation in FMI 2.0: its sources, and a binary if it can."""

import hashlib
import io
import math
import re
import subprocess
import sys
import tempfile
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree as xml

from modelc.backends.control.step import STATUSES, Step
from modelc.backends.exports.controllers.c_files import c_files, common_fields, filled, identifier
from modelc.backends.exports.controllers.interface import Interface, Signal
from modelc.ir.calls.native import c_compiler
from modelc.ir.diagnostics import Diagnostic, warning

_PLATFORMS = {
    "linux": ("linux64", ".so"),
    "darwin": ("darwin64", ".dylib"),
    "win32": ("win64", ".dll"),
}
_FLAGS = ["-shared", "-fPIC", "-O2", "-fvisibility=hidden"]
_NOT_XML = re.compile("[^\t\n\r -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_ABLE = (
    "canHandleVariableCommunicationStepSize",
    "canNotUseMemoryManagementFunctions",
    "canGetAndSetFMUstate",
)
_EPOCH = 1980, 1, 1, 0, 0, 0


class Unit(NamedTuple):
    description: str
    archive: bytes
    diagnostics: list[Diagnostic]


def fmu(name: str, interface: Interface, step: Step, tool: str) -> Unit:
    name = identifier(name)
    own = c_files(name, interface, step)
    guid = f"{{{uuid.UUID(hashlib.sha256(own['.c'].encode()).hexdigest()[:32])}}}"
    sources = {name + suffix: own[suffix] for suffix in (".c", ".h")}
    sources[f"{name}_fmi.c"] = filled("fmi.c", common_fields(name, interface) | {"guid": guid})
    description = _description(name, interface, guid, tool)
    files = {"modelDescription.xml": description.encode()}
    files |= {f"sources/{file}": text.encode() for file, text in sources.items()}
    binaries, diagnostics = _binaries(name, sources)
    return Unit(description, _zipped(files | binaries), diagnostics)


def _binaries(name: str, sources: Mapping[str, str]) -> tuple[dict[str, bytes], list[Diagnostic]]:
    folder, suffix = _PLATFORMS.get(sys.platform, _PLATFORMS["linux"])
    arguments = [*_FLAGS, f"{name}.c", f"{name}_fmi.c", "-lm", "-o", name + suffix]
    compiler, present = c_compiler()
    reason = f"there is no C compiler `{compiler[0]}`; the variable CC can name another"
    if present:
        with tempfile.TemporaryDirectory(prefix="modelc-") as scratch:
            for file, text in sources.items():
                Path(scratch, file).write_text(text, encoding="utf-8")
            run = subprocess.run([*compiler, *arguments], cwd=scratch, capture_output=True)
            if not run.returncode and (built := Path(scratch, name + suffix)).exists():
                return {f"binaries/{folder}/{built.name}": built.read_bytes()}, []
        said = run.stderr.decode(errors="replace").strip().partition("\n")[0]
        reason = f"`{compiler[0]}` has failed: {said}"
    message = (
        f"the unit has sources but no binary, since {reason}. To build it, unzip the unit, run "
        f"`cc {' '.join(arguments)}` in its folder sources, and put the result in binaries/{folder}"
    )
    return {}, [warning("no-binary", message)]


def _zipped(files: Mapping[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name, _EPOCH)
            entry.create_system, entry.external_attr = 3, 0o100644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def _variables(interface: Interface) -> Iterator[tuple[Signal, str]]:
    """In the order of the value references, which `templates/fmi.c` follows."""
    yield from ((each, "input") for each in interface.states)
    yield from ((each, "output") for each in interface.inputs)
    yield from ((each, "parameter") for each in interface.parameters)
    for each in interface.forecasts:
        yield each, "input"
        for k in range(1, interface.forecast.shape[1]):
            meaning = f"How much higher {each.name} will be after {k} periods"
            yield Signal(f"{each.name}.change[{k}]", "", meaning, 0, -math.inf, math.inf), "input"
    for k, each in enumerate(interface.limits, 1):
        meaning = f"By how much the plan exceeds {each.description}"
        yield each._replace(name=f"excess[{k}]", description=meaning), "local"


def _description(name: str, interface: Interface, guid: str, tool: str) -> str:
    root = _element(
        None,
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=interface.model,
        guid=guid,
        description=f"A model predictive controller with the period {interface.period:g}",
        generationTool=tool,
        variableNamingConvention="flat",
    )
    kind = _element(root, "CoSimulation", modelIdentifier=name, **dict.fromkeys(_ABLE, "true"))
    files = _element(kind, "SourceFiles")
    for file in (f"{name}.c", f"{name}_fmi.c"):
        _element(files, "File", name=file)
    variables = list(_variables(interface))
    if units := dict.fromkeys(_text(signal.unit) for signal, _ in variables if signal.unit):
        definitions = _element(root, "UnitDefinitions")
        for unit in units:
            _element(definitions, "Unit", name=unit)
    stop = interface.start_time + interface.period * (interface.forecast.shape[1] - 1)
    times = {"startTime": interface.start_time, "stopTime": stop, "stepSize": interface.period}
    _element(root, "DefaultExperiment", **times)
    _add_variables(root, variables)
    outputs = [k for k, (_, role) in enumerate(variables, 1) if role == "output"]
    structure = _element(root, "ModelStructure")
    for group in ("Outputs", "InitialUnknowns"):
        unknowns = _element(structure, group)
        for index in (*outputs, len(variables) + 1):
            _element(unknowns, "Unknown", index=index)
    xml.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{xml.tostring(root, "unicode")}\n'


def _add_variables(root: xml.Element, variables: list[tuple[Signal, str]]) -> None:
    parent, taken = _element(root, "ModelVariables"), set[str]()

    def scalar(
        name: str, reference: int, role: str, meaning: str, real: bool = True
    ) -> xml.Element:
        while _text(name) in taken:  # one of ours, beside the model's own
            name += "_"
        taken.add(_text(name))
        changes = "tunable" if role == "parameter" else "discrete"
        changes = "continuous" if real and role in ("input", "output") else changes
        own = {"valueReference": reference, "causality": role, "variability": changes}
        return _element(parent, "ScalarVariable", name=name, **own, description=meaning)

    for reference, (signal, role) in enumerate(variables):
        attributes = {"unit": signal.unit, "min": signal.min, "max": signal.max}
        attributes |= {"start": signal.start} if role in ("input", "parameter") else {}
        _element(scalar(signal.name, reference, role, signal.description), "Real", **attributes)
    meaning = ", ".join(f"{k}: {each}" for k, each in enumerate(STATUSES))
    _element(scalar("status", 0, "output", meaning, real=False), "Integer", min=0, max=2)


def _element(parent: xml.Element | None, tag: str, /, **attributes: object) -> xml.Element:
    """Without the attributes that are empty or infinite."""
    own = {n: _text(str(x)) for n, x in attributes.items() if x not in ("", math.inf, -math.inf)}
    return xml.Element(tag, own) if parent is None else xml.SubElement(parent, tag, own)


def _text(text: str) -> str:
    return _NOT_XML.sub("\ufffd", text)
