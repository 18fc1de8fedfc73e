"""The zip archive that holds the parts of an .xlsx, .xlsb or .ods workbook."""

import io
import posixpath
import zipfile
from typing import IO, NamedTuple
from urllib.parse import unquote
from xml.etree import ElementTree

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.files.formats.sources import MAX_IN_MEMORY_BYTES


class PartLink(NamedTuple):
    """A link from one part to another. `kind` is a word such as `worksheet` or `styles`."""

    kind: str
    path: str


class WorkbookArchive:
    """Finds parts by path, ignoring case and the direction of slashes, as Excel does."""

    def __init__(self, content: bytes) -> None:
        self._zip = zipfile.ZipFile(io.BytesIO(content))
        self._members = {_normalise(member.filename): member for member in self._zip.infolist()}

    def __contains__(self, path: str) -> bool:
        return _normalise(path) in self._members

    def open(self, path: str) -> IO[bytes]:
        """Open a part for reading. Raises LedgerError if it is too large."""
        if path not in self:
            raise ValueError(f"the part {path} is missing")
        member = self._members[_normalise(path)]
        if member.file_size > MAX_IN_MEMORY_BYTES:
            problem = Diagnostic(
                "workbook_too_large",
                f"a sheet unzips to more than {MAX_IN_MEMORY_BYTES // 2**20} MiB",
                hint="save the table as CSV, and import that file",
            )
            raise LedgerError(problem)
        return self._zip.open(member)

    def read(self, path: str) -> bytes:
        with self.open(path) as part:
            return part.read()

    def read_xml(self, path: str) -> ElementTree.Element:
        return ElementTree.fromstring(self.read(path))

    def read_links(self, path: str) -> dict[str, PartLink]:
        """Return the links from a part, by their ids. The empty path stands for the archive."""
        folder, name = posixpath.split(path)
        links_path = posixpath.join(folder, "_rels", f"{name}.rels")
        if links_path not in self:
            return {}
        links = {}
        for element in self.read_xml(links_path):
            target = unquote(element.get("Target", "")).replace("\\", "/")
            kind = element.get("Type", "").rpartition("/")[2]
            links[element.get("Id", "")] = PartLink(kind, posixpath.join(folder, target))
        return links

    def find_linked_part(self, path: str, kind: str) -> str | None:
        """Return the path of the first existing part of a kind that another part links to."""
        links = self.read_links(path).values()
        return next((link.path for link in links if link.kind == kind and link.path in self), None)


def _normalise(path: str) -> str:
    return posixpath.normpath(path.replace("\\", "/")).lstrip("/").lower()
