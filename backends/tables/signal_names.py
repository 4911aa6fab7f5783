"""Variable names as other tools spell them in their files, and as we spell them in ours."""

import re

_QUOTED = re.compile(r"(?<!\w)'((?:[^'\\]|\\.)+)'(?!\w)")
_SUBSCRIPTS = re.compile(r"\s*\[\s*\d+\s*(?:,\s*\d+\s*)*\]")
_INNER_DERIVATIVE = re.compile(r"([^()']+\.)((?:der\()+)(.+\))")
_PLAIN = re.compile(r"[\w.,()[\]]*")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}


def flat_name(written: str) -> str:
    """`'a.b'[1, 2]` is `a.b[1,2]`, and Dymola's `a.der(x)` is `der(a.x)`."""
    written = written.strip()
    if inner := _INNER_DERIVATIVE.fullmatch(written):
        written = inner[2] + inner[1] + inner[3]
    if _PLAIN.fullmatch(written):
        return written
    # Splitting on the one group leaves the quoted parts at the odd places.
    return "".join(
        re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), part)
        if k % 2
        else _SUBSCRIPTS.sub(lambda subscripts: "".join(subscripts[0].split()), part)
        for k, part in enumerate(_QUOTED.split(written))
    )


def written_name(name: str) -> str:
    """A spelling that `flat_name` reads back and that no spreadsheet takes for a formula."""
    if (name[:1].isalpha() or name[:1] == "_") and name.isprintable() and flat_name(name) == name:
        return name
    escaped = name.replace("\\", "\\\\").replace("'", "\\'")
    for letter, character in _ESCAPES.items():
        escaped = escaped.replace(character, f"\\{letter}")
    return f"'{escaped}'"
