"""Finds the files behind paths, in folders and zips, within stated limits."""

import errno
import io
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Literal

from ledger.errors import LedgerError
from ledger.files.options import Notify
from ledger.messages.origin import Origin, Refusal

Count = Callable[[int], None]

MAX_UNZIPPED = 4 * 2**30  # all that one zip holds
MAX_RATIO = 200  # unzipped to zipped size; the operator's files are near 10
MAX_MEMBERS = 10_000
MAX_NESTING = 3
MAX_HELD = 256 * 2**20  # a zip, workbook or Parquet file inside a zip or a pipe is held in memory
_ALWAYS_ALLOWED = 16 * 2**20  # this much may be unzipped at any ratio

_MESSAGE_SUFFIXES = (".jsonl", ".ndjson", ".json")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_SUFFIXES = (*_MESSAGE_SUFFIXES, ".csv", ".tsv", ".txt", *_WORKBOOK_SUFFIXES, ".parquet", ".zip")
_STARTS: dict[bytes, Literal["workbook", "parquet"]] = {
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PAR1": "parquet",
}
_OTHER_FORMATS = {
    b"\x1f\x8b": "it is compressed with gzip; unpack it, or use zip",
    b"%PDF": "it is a PDF; give the table as CSV, .xlsx or Parquet",
}


@dataclass
class Source:
    """One open file. Whoever reads it closes it."""

    name: str
    stream: IO[bytes]
    size: int
    format: Literal["text", "workbook", "parquet"]
    path: Path | None = None

    @property
    def holds_messages(self) -> bool:
        return self.name.lower().endswith(_MESSAGE_SUFFIXES)


@contextmanager
def damage() -> Iterator[None]:
    """Turn a failure to read or unzip into an error for the user."""
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeError) as error:
        raise LedgerError(
            f"the zip is damaged or cut short ({error}); get the file again"
        ) from None
    except OSError as error:
        raise LedgerError(
            f"it cannot be read ({error.strerror or error}); check it and try again"
        ) from None


def files_in(path: Path, notify: Notify) -> list[Path]:
    """The file itself, or a folder's files in the order of their names."""
    if not path.exists():
        raise LedgerError(f"there is no file {path}; check the name")
    if not os.access(path, os.R_OK):
        raise LedgerError(f"{path}: {os.strerror(errno.EACCES)}; check its permissions")
    if not path.is_dir():
        return [path]

    def fail(error: OSError) -> None:
        raise LedgerError(f"{error.filename}: {error.strerror}; check its permissions")

    every = sorted(
        Path(folder, name) for folder, _, names in os.walk(path, onerror=fail) for name in names
    )
    found = [
        file for file in every if _wanted(str(path), file.relative_to(path).as_posix(), notify)
    ]
    if not found:
        raise LedgerError(
            f"the folder {path} has no file to read; give {', '.join(_SUFFIXES)} files"
        )
    return found


def sources_in(
    path: Path, notify: Notify, unzipped: Count = lambda files: None
) -> Iterator[Source | Refusal]:
    """The file, or each file of a zip. `unzipped` is told how many files each zip has."""
    name = os.fsencode(path).decode(errors="backslashreplace")
    try:
        with damage():
            if path.is_file():
                yield from _opened(
                    name, path.open("rb"), path.stat().st_size, path, None, 1, notify, unzipped
                )
            else:
                with path.open("rb") as pipe:
                    held = _held(pipe)
                yield from _opened(
                    name, held, len(held.getvalue()), None, None, 1, notify, unzipped
                )
    except LedgerError as error:
        yield Refusal(Origin(name), str(error))


def _wanted(container: str, name: str, notify: Notify) -> bool:
    path = PurePosixPath(name)
    if any(part.startswith((".", "~$", "__MACOSX")) for part in path.parts if part != ".."):
        return False  # what file managers and an open workbook leave behind
    if path.suffix.lower() not in _SUFFIXES:
        notify(
            f"{container}/{name}: passed over, since its name is not that of a table or of messages"
        )
    return path.suffix.lower() in _SUFFIXES


def _held(stream: IO[bytes]) -> io.BytesIO:
    content = stream.read(MAX_HELD + 1)
    if len(content) > MAX_HELD:
        raise LedgerError(
            f"it is over {MAX_HELD // 2**20} MiB, inside a zip or a pipe; give it as a file"
        )
    return io.BytesIO(content)


@dataclass
class _Allowance:
    """What a zip may still unzip to, the zips inside it included."""

    size: int
    members: int = MAX_MEMBERS

    def spend(self, members: list[zipfile.ZipInfo]) -> None:
        self.size -= sum(
            member.file_size for member in members
        )  # zipfile never gives more than this
        self.members -= len(members)
        if self.size < 0 or self.members < 0:
            raise LedgerError(
                f"it unzips to over {MAX_RATIO} times its size, {MAX_UNZIPPED // 2**30} GiB or"
                f" {MAX_MEMBERS:,} files; if you trust it, unzip it and import the folder"
            )
        plain = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if any(member.flag_bits & 1 or member.compress_type not in plain for member in members):
            raise LedgerError(
                "it has a password or an unusual compression; unzip it and import the folder"
            )


def _opened(
    name: str,
    stream: IO[bytes],
    size: int,
    path: Path | None,
    allowance: _Allowance | None,
    depth: int,
    notify: Notify,
    unzipped: Count,
) -> Iterator[Source | Refusal]:
    head = stream.read(4)
    stream.seek(0)
    problem = next((text for start, text in _OTHER_FORMATS.items() if head.startswith(start)), None)
    zipped = head in (b"PK\x03\x04", b"PK\x05\x06")
    if not (problem or zipped or head in _STARTS):
        yield Source(name, stream, size, "text", path)
        return
    with stream:
        if problem:
            raise LedgerError(problem)
        content = path or _held(stream)
    if not zipped:
        yield Source(name, _stream(content), size, _STARTS[head], path)
        return
    # Closing a zip leaves its open members readable, so they may be read after this has moved on.
    with zipfile.ZipFile(content) as archive:
        allowance = allowance or _Allowance(
            min(MAX_UNZIPPED, max(_ALWAYS_ALLOWED, size * MAX_RATIO))
        )
        allowance.spend(archive.infolist())
        if {"[Content_Types].xml", "mimetype"} & {*archive.namelist()}:
            yield Source(name, _stream(content), size, "workbook", path)
            return
        if depth > MAX_NESTING:
            raise LedgerError(
                f"zips are nested over {MAX_NESTING} deep; unzip it and import the folder"
            )
        files = sorted(
            (m for m in archive.infolist() if not m.is_dir()), key=lambda member: member.filename
        )
        files = [member for member in files if _wanted(name, member.filename, notify)]
        if not files:
            raise LedgerError(
                "the zip has no table and no messages; check that it is the right file"
            )
        unzipped(len(files))
        for member in files:
            inner = f"{name}/{member.filename}"
            try:
                with damage():
                    opened = archive.open(member)
                    yield from _opened(
                        inner,
                        opened,
                        member.file_size,
                        None,
                        allowance,
                        depth + 1,
                        notify,
                        unzipped,
                    )
            except LedgerError as error:
                yield Refusal(Origin(inner), str(error))


def _stream(content: Path | io.BytesIO) -> IO[bytes]:
    return content.open("rb") if isinstance(content, Path) else io.BytesIO(content.getvalue())
