"""The one place that reads users' files and writes ours."""

import codecs
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

from modelc.ir.diagnostics import InputError

FilePath: TypeAlias = str | os.PathLike[str]

LARGEST_FILE = 256 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: FilePath) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except OSError as failure:
        raise InputError.at(None, "file", f"cannot read {path}: {failure.strerror}") from None
    if len(data) > LARGEST_FILE:
        message = f"{path} is larger than the limit of {LARGEST_FILE >> 20} MiB"
        raise InputError.at(None, "limit", message)
    return data


def read_text(path: FilePath) -> str:
    return decode(read_bytes(path), str(path))


def decode(data: bytes, name: str) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows-1252, whatever the locale; line ends become `\\n`."""
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
    message = f"{name} is not text in UTF-8, UTF-16 or Windows-1252"
    raise InputError.at(None, "encoding", message)


def _likely_encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    head = data[:400]
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 4:
            return [encoding]
    return ["utf-8", "cp1252"]


def check_output(path: FilePath, inputs: Iterable[FilePath | None] = ()) -> None:
    """Refuse, before any work is done, an output that is an input or has no folder."""
    target = Path(path)
    if target.is_dir() or not target.absolute().parent.is_dir():
        reason = "it is a folder" if target.is_dir() else "its folder does not exist"
        raise InputError.at(None, "file", f"cannot write {path}: {reason}")
    if not target.exists():
        return
    for source in (Path(each) for each in inputs if each is not None):
        sources = source.rglob("*.*mo*") if source.is_dir() else [source]
        if any(each.exists() and target.samefile(each) for each in sources):
            raise InputError.at(None, "file", f"will not write over the input {path}")


def write_file(path: FilePath, content: str | bytes) -> None:
    """Write atomically: the file has either its old content or all of the new."""
    data = content.encode() if isinstance(content, str) else content
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{target.name}.{os.getpid()}.tmp")
    try:
        if target.exists() and not target.is_file():  # a device or a pipe cannot be replaced
            target.write_bytes(data)
            return
        try:
            scratch.write_bytes(data)
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as failure:
        raise InputError.at(None, "file", f"cannot write {path}: {failure.strerror}") from None


def cache_folder() -> Path | None:
    """For what modelc builds once and could build again. It may not exist yet."""
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "modelc"
    except RuntimeError:  # this user has no home
        return None
