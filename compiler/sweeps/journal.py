"""The sweep file: JSON Lines, appended to as results arrive.

The first line names the format, its version and the settings. Each later line is an instance, a
build or a run; of two for the same thing, the later one counts.
"""

import json
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, BinaryIO

from modelc.ir.diagnostics import InputError, Span, listing
from modelc.ir.files import FilePath, read_bytes
from modelc.sweeps.records import Build, Instance, Run, Sweep

FORMAT, FORMAT_VERSION = "modelc-sweep", 1
SUFFIX = ".jsonl"

Record = Instance | Build | Run
_KINDS: dict[str, type[Record]] = {"instance": Instance, "build": Build, "run": Run}
_SIZES = {
    "dae": {"states", "inputs", "algebraic"},
    "nlp": {"variables", "jacobian_nonzeros", "hessian_nonzeros"},
}


class Journal:
    """The records of one sweep, in memory and, if it has a path, on disk.

    Nothing is written before the first record, and nothing ever to a file with other settings.
    """

    def __init__(self, settings: dict[str, Any], path: FilePath | None = None) -> None:
        self.settings = json.loads(json.dumps(settings))
        self.instances: dict[int, Instance] = {}
        self.builds: dict[str, Build] = {}
        self.runs: dict[tuple[int, str], Run] = {}
        self._path = path
        self._file: BinaryIO | None = None
        self._size = 0
        self._lead = _line({"format": FORMAT, "version": FORMAT_VERSION, "settings": settings})

    def resume(self) -> None:
        """Take up what the file holds, if it exists."""
        if self._path is None or not os.path.exists(self._path):
            return
        self._open("r+b")
        data = read_bytes(self._path)
        if self._lead.startswith(data):  # at most the header was written
            return
        stored = _settings(data, str(self._path))
        names = {**self.settings, **stored}
        if changed := [n for n in names if stored.get(n) != self.settings.get(n)]:
            changes = (_change(n, stored.get(n), self.settings.get(n)) for n in changed)
            message = (
                f"{self._path} holds a sweep that differs in {listing(changes)}; "
                "repeat its settings to resume it, or choose another file"
            )
            raise InputError.at(None, "sweep-mismatch", message)
        self._size = self._load(data, str(self._path))
        self._lead = b"" if data[: self._size].endswith(b"\n") else b"\n"

    def add(self, *records: Record) -> None:
        """They are on the disk when this returns."""
        if self._path is not None and records:
            file = self._file or self._open("xb")
            lines = (_line({"kind": type(r).__name__.lower()} | asdict(r)) for r in records)
            data = self._lead + b"".join(lines)
            with self._writing():
                file.truncate(self._size)  # drops a torn last line
                file.seek(self._size)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            self._lead, self._size = b"", self._size + len(data)
        for record in records:
            self._keep(record)

    def close(self) -> None:
        if self._file:
            with self._writing():
                self._file.close()

    def sweep(self, count: float = math.inf) -> Sweep:
        """The first `count` instances."""
        variants = self.settings["variants"]
        numbers = sorted(n for n in self.instances if n <= count)
        return Sweep(
            self.settings["model"],
            variants,
            [self.instances[n] for n in numbers],
            {v: self.builds[v] for v in variants if v in self.builds},
            [self.runs[n, v] for n in numbers for v in variants if (n, v) in self.runs],
        )

    def _open(self, mode: str) -> BinaryIO:
        with self._writing():
            file: BinaryIO = open(self._path or "", mode)  # type: ignore[assignment]  # noqa: SIM115
        self._file = file
        if not _lock(file):
            raise InputError.at(None, "sweep-file", f"another sweep is writing to {self._path}")
        return file

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as failure:
            message = f"cannot write {self._path}: {failure.strerror}"
            raise InputError.at(None, "file", message) from None

    def _keep(self, record: Record) -> None:
        if isinstance(record, Instance):
            self.instances[record.number] = record
        elif isinstance(record, Build):
            self.builds[record.variant] = record
        else:
            self.runs[record.instance, record.variant] = record

    def _load(self, data: bytes, file: str) -> int:
        """Returns how many bytes come before a torn last line."""
        lines = data.split(b"\n")
        for number, line in enumerate(lines[1:], 2):
            if not line.strip():
                continue
            try:
                fields = json.loads(line)
                record = _KINDS[fields.pop("kind")](**fields)
                sound = self._is_sound(record)
            except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
                sound = False
            if sound:
                self._keep(record)
            elif number == len(lines):
                return len(data) - len(line)
            else:
                message = "this line is damaged; delete it, and its work will be done again"
                raise InputError.at(Span(file, number, 1), "sweep-file", message)
        return len(data)

    def _is_sound(self, record: Record) -> bool:
        if isinstance(record, Instance):
            numbers = [record.discarded, *record.parameters.values(), *record.initial.values()]
            fits = isinstance(record.number, int)
        elif isinstance(record, Build):
            numbers = [record.seconds]
            numbers += [getattr(record, part)[n] for part, names in _SIZES.items() for n in names]
            fits = record.variant in self.settings["variants"]
        else:
            numbers = [record.iterations, record.seconds, record.total_seconds]
            numbers += [record.residual or 0, *record.values.values()]
            numbers.append(record.objective if record.succeeded else record.objective or 0)  # type: ignore[arg-type]
            fits = isinstance(record.instance, int) and record.variant in self.settings["variants"]
            fits &= isinstance(record.status, str) and isinstance(record.reason, str)
        return fits and all(map(math.isfinite, numbers))


def read_sweep(path: FilePath) -> Sweep:
    """What a sweep file holds, also while a sweep is writing to it."""
    data = read_bytes(path)
    journal = Journal(_settings(data, str(path)))
    journal._load(data, str(path))
    return journal.sweep()


def _settings(data: bytes, file: str) -> dict[str, Any]:
    try:
        header = json.loads(data.partition(b"\n")[0].decode("utf-8-sig"))
    except (ValueError, RecursionError):
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        message = f"{file} is not a sweep file in UTF-8, and is left as it is"
        raise InputError.at(None, "sweep-file", message)
    if header.get("version") != FORMAT_VERSION:
        message = (
            f"{file} has version {header.get('version')} of the sweep format, "
            f"and this modelc reads version {FORMAT_VERSION}"
        )
        raise InputError.at(None, "sweep-file", message)
    settings = header.get("settings")
    if isinstance(settings, dict) and isinstance(variants := settings.get("variants"), list):
        names = [settings.get("model"), *variants]
        if all(isinstance(name, str) for name in names):
            return settings
    raise InputError.at(Span(file, 1, 1), "sweep-file", "the settings are damaged")


def _change(name: str, stored: Any, wanted: Any) -> str:
    if name.endswith("_digest"):
        return f"its {name.removesuffix('_digest')}"
    return f"{name} ({json.dumps(stored)} there, {json.dumps(wanted)} here)"


def _line(fields: dict[str, Any]) -> bytes:
    return json.dumps(fields, allow_nan=False).encode() + b"\n"


def _lock(file: BinaryIO) -> bool:
    """False if another process holds the file. The lock ends with its process."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as failure:  # some network file systems have no locks
            return not isinstance(failure, BlockingIOError)
    return True
