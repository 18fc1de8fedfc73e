"""Finds and opens the files behind a path: in folders, in zips and by patterns such as *.zip."""

import glob
import io
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Literal

from ledger.diagnostics import Diagnostic, Notify
from ledger.errors import LedgerError
from ledger.messages.origin import Origin, Refusal

MAX_UNZIPPED_BYTES = 4 * 2**30
# Unzipped size over zipped size. The operator's files are near 10.
MAX_ZIP_RATIO = 200
MAX_ZIP_MEMBERS = 10_000
MAX_ZIP_DEPTH = 3
# A workbook is read into memory, and so is a zip or a Parquet file that is in a zip or a pipe.
MAX_IN_MEMORY_BYTES = 256 * 2**20
_BYTES_ALLOWED_AT_ANY_RATIO = 16 * 2**20

_MESSAGE_SUFFIXES = (".jsonl", ".ndjson", ".json")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_KNOWN_SUFFIXES = (*_MESSAGE_SUFFIXES, *_TEXT_SUFFIXES, *_WORKBOOK_SUFFIXES, ".parquet", ".zip")
# Hidden files, the lock file of an open workbook, and the folder that macOS adds to a zip.
_CLUTTER_PREFIXES = (".", "~$", "__MACOSX")

SourceFormat = Literal["text", "workbook", "parquet"]
_SIGNATURE_BYTES = 4
_ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")
_BINARY_SIGNATURES: dict[bytes, SourceFormat] = {
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PAR1": "parquet",
}
# A zip that has one of these members is an Excel or OpenDocument file.
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}
_ZIP_ENCRYPTED_FLAG = 1
_UNZIP_HINT = "if you trust the file, unzip it and import the folder"
_UNSUPPORTED_SIGNATURES = {
    b"\x1f\x8b": Diagnostic(
        "unsupported_format",
        "the file is compressed with gzip, which is not supported",
        hint="unpack the file, or compress it as a zip",
        values={"format": "gzip"},
    ),
    b"%PDF": Diagnostic(
        "unsupported_format",
        "the file is a PDF document, which is not supported",
        hint="ask the sender for the table as CSV, .xlsx or Parquet",
        values={"format": "pdf"},
    ),
}


@dataclass
class Source:
    """An open file. Whoever reads it closes the stream.

    `size` is in bytes. `path` is None for a pipe and for a member of a zip.
    """

    name: str
    stream: IO[bytes]
    size: int
    format: SourceFormat = "text"
    path: Path | None = None

    @property
    def has_message_suffix(self) -> bool:
        return self.name.lower().endswith(_MESSAGE_SUFFIXES)


@contextmanager
def translate_read_errors() -> Iterator[None]:
    """Turn a failure to read or unzip a file into a LedgerError."""
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeError) as error:
        problem = Diagnostic(
            "damaged_zip",
            "the zip is damaged or incomplete",
            f"The zip reader reported: {error}.",
            "download or copy the file again",
        )
        raise LedgerError(problem) from None
    except OSError as error:
        raise LedgerError(_describe_unreadable("the file", error.strerror or str(error))) from None


def _describe_unreadable(subject: str, cause: str) -> Diagnostic:
    return Diagnostic(
        "unreadable_file",
        f"{subject} cannot be read",
        f"The system reported: {cause}.",
        "check its permissions and that no other program has locked it, then try again",
    )


def list_files(path: Path, notify: Notify) -> list[Path]:
    """Return the file at a path, or the files of a folder or a pattern in order of name."""
    if not os.path.lexists(path) and (matches := _expand_pattern(path)):
        return [file for match in matches for file in list_files(match, notify)]
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises for a name that is too long)
        problem = Diagnostic(
            "file_not_found",
            f"there is no file {path}",
            hint="check the name, and the folder that you are in",
            values={"path": str(path)},
        )
        raise LedgerError(problem)
    if not os.access(path, os.R_OK):
        raise LedgerError(_describe_unreadable(str(path), "Permission denied"))
    return _list_folder(path, notify) if path.is_dir() else [path]


def _expand_pattern(pattern: Path) -> list[Path]:
    """Return the paths that match a pattern with * or ?, which shells on Windows do not expand."""
    with_literal_brackets = str(pattern).replace("[", "[[]")
    matches = map(Path, glob.glob(with_literal_brackets))  # noqa: PTH207 (it may be absolute)
    return sorted(match for match in matches if not match.name.startswith(_CLUTTER_PREFIXES))


def _list_folder(folder: Path, notify: Notify) -> list[Path]:
    """Return the tables, message files and zips in a folder and in its subfolders."""

    def raise_unreadable(error: OSError) -> None:
        raise LedgerError(_describe_unreadable(error.filename, error.strerror or str(error)))

    walk = os.walk(folder, onerror=raise_unreadable)
    all_files = sorted(Path(parent, name) for parent, _, names in walk for name in names)
    files = [
        file
        for file in all_files
        if _should_read(str(folder), file.relative_to(folder).as_posix(), notify)
    ]
    if not files:
        problem = Diagnostic(
            "no_files",
            f"the folder {folder} has no file to read",
            f"These kinds of file are read: {', '.join(_KNOWN_SUFFIXES)}.",
            "check that it is the right folder",
            {"path": str(folder)},
        )
        raise LedgerError(problem)
    return files


def _should_read(container: str, name: str, notify: Notify) -> bool:
    """Decide by its name whether to read a file in a folder or a zip, and report one that is not.

    The files that operating systems and spreadsheets leave behind are skipped without a notice.
    """
    path = PurePosixPath(name.replace("\\", "/"))
    if any(part.startswith(_CLUTTER_PREFIXES) for part in path.parts if part != ".."):
        return False
    if path.suffix.lower() in _KNOWN_SUFFIXES:
        return True
    notice = Diagnostic(
        "file_skipped",
        "skipped, because its extension is not that of a table or a message file",
        hint="if it is a table, rename it with the extension of its format, such as .csv",
    )
    notify(notice.located(f"{container}/{name}", file=f"{container}/{name}"))
    return False


def read_into_memory(stream: IO[bytes]) -> bytes:
    """Return the whole content of a stream. Raises LedgerError if it is too large to hold."""
    content = stream.read(MAX_IN_MEMORY_BYTES + 1)
    if len(content) > MAX_IN_MEMORY_BYTES:
        problem = Diagnostic(
            "file_too_large",
            f"the file is larger than {MAX_IN_MEMORY_BYTES // 2**20} MiB",
            "This limit applies to workbooks, pipes, and zips or Parquet files inside a zip.",
            "save a workbook as CSV; import any other file directly from the disk",
            {"limit": MAX_IN_MEMORY_BYTES},
        )
        raise LedgerError(problem)
    return content


def open_sources(
    path: Path, notify: Notify, on_zip_opened: Callable[[int], None] = lambda member_count: None
) -> Iterator[Source | Refusal]:
    """Yield the opened file, or each file in it if it is a zip, or a refusal in its place.

    `on_zip_opened` is called with the number of files that will be read from each zip.
    """
    name = os.fsencode(path).decode(errors="backslashreplace")
    try:
        with translate_read_errors():
            if path.is_file():
                source = Source(name, path.open("rb"), path.stat().st_size, path=path)
            else:
                with path.open("rb") as pipe:
                    content = read_into_memory(pipe)
                source = Source(name, io.BytesIO(content), len(content))
            yield from _Unpacker(source.size, notify, on_zip_opened).unpack(source, depth=1)
    except LedgerError as error:
        yield Refusal.of(Origin(name), None, error.diagnostic)


class _Unpacker:
    """Unpacks one file, and limits the total that it and any zips inside it expand to."""

    def __init__(self, size: int, notify: Notify, on_zip_opened: Callable[[int], None]) -> None:
        """Set the limits on what a file of `size` bytes may unzip to, to stop a zip bomb."""
        self._notify = notify
        self._on_zip_opened = on_zip_opened
        allowed_bytes = max(_BYTES_ALLOWED_AT_ANY_RATIO, size * MAX_ZIP_RATIO)
        self._bytes_left = min(MAX_UNZIPPED_BYTES, allowed_bytes)
        self._members_left = MAX_ZIP_MEMBERS

    def unpack(self, source: Source, depth: int) -> Iterator[Source | Refusal]:
        """Yield the source with the format that its first bytes show, or a zip's members."""
        signature = source.stream.read(_SIGNATURE_BYTES)
        source.stream.seek(0)
        for prefix, problem in _UNSUPPORTED_SIGNATURES.items():
            if signature.startswith(prefix):
                source.stream.close()
                raise LedgerError(problem)
        if signature in _ZIP_SIGNATURES:
            yield from self._unpack_zip(source, depth)
        else:
            source.format = _BINARY_SIGNATURES.get(signature, "text")
            yield source

    def _unpack_zip(self, source: Source, depth: int) -> Iterator[Source | Refusal]:
        """Yield the files in a zip, or the zip itself if it is a workbook."""
        with source.stream:
            content = source.path or io.BytesIO(read_into_memory(source.stream))
        # Members that are open stay readable after the zip is closed, so callers may read ahead.
        with zipfile.ZipFile(content) as archive:
            self._check_limits(archive.infolist())
            if _WORKBOOK_MEMBERS.intersection(archive.namelist()):
                whole = content.open("rb") if isinstance(content, Path) else content
                whole.seek(0)
                yield Source(source.name, whole, source.size, "workbook", source.path)
                return
            for member in self._select_members(archive, source.name, depth):
                name = f"{source.name}/{member.filename}"
                try:
                    with translate_read_errors():
                        inner = Source(name, archive.open(member), member.file_size)
                        yield from self.unpack(inner, depth + 1)
                except LedgerError as error:
                    yield Refusal.of(Origin(name), None, error.diagnostic)

    def _check_limits(self, members: list[zipfile.ZipInfo]) -> None:
        """Count a zip's members against the limits, and check that each can be unzipped."""
        # The stated sizes can be trusted, because zipfile never returns more than they say.
        self._bytes_left -= sum(member.file_size for member in members)
        self._members_left -= len(members)
        if self._bytes_left < 0 or self._members_left < 0:
            detail = (
                f"A zip may hold {MAX_ZIP_MEMBERS:,} files, and may expand to {MAX_ZIP_RATIO} "
                f"times its size or to {MAX_UNZIPPED_BYTES // 2**30} GiB."
            )
            message = "the zip holds too much data or too many files"
            raise LedgerError(Diagnostic("zip_too_large", message, detail, _UNZIP_HINT))
        if any(member.flag_bits & _ZIP_ENCRYPTED_FLAG for member in members):
            message = "the zip is protected by a password"
            raise LedgerError(Diagnostic("password_protected", message, hint=_UNZIP_HINT))
        supported = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if any(member.compress_type not in supported for member in members):
            message = "the zip uses a compression method other than Deflate"
            raise LedgerError(Diagnostic("unsupported_compression", message, hint=_UNZIP_HINT))

    def _select_members(
        self, archive: zipfile.ZipFile, name: str, depth: int
    ) -> list[zipfile.ZipInfo]:
        """Return the members to read, in order of name. Raises LedgerError if there are none."""
        if depth > MAX_ZIP_DEPTH:
            message = f"zips are nested more than {MAX_ZIP_DEPTH} deep"
            raise LedgerError(Diagnostic("zip_too_deep", message, hint=_UNZIP_HINT))
        members = [
            member
            for member in sorted(archive.infolist(), key=lambda member: member.filename)
            if not member.is_dir() and _should_read(name, member.filename, self._notify)
        ]
        if not members:
            message = "the zip holds no table and no message file"
            hint = "check that it is the right file"
            raise LedgerError(Diagnostic("no_files", message, hint=hint))
        self._on_zip_opened(len(members))
        return members
