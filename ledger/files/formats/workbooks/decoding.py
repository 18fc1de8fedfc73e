"""Tells a workbook's format from its content, and reads it. This runs in the helper process."""

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.files.formats.workbooks.archive import WorkbookArchive
from ledger.files.formats.workbooks.grid import WorkbookCells
from ledger.files.formats.workbooks.ods import read_ods
from ledger.files.formats.workbooks.xlsb import read_xlsb
from ledger.files.formats.workbooks.xlsx import read_xlsx

_ZIP_SIGNATURE = b"PK"
_USUAL_WORKBOOK_PATH = "xl/workbook.xml"
_NOT_A_WORKBOOK = Diagnostic(
    "unsupported_format",
    "the file is an office document, but it has no worksheets",
    hint="copy the table into a spreadsheet, and save it as .xlsx or CSV",
    values={"format": "document"},
)


def decode_workbook(content: bytes, wanted_title: str | None) -> WorkbookCells:
    """Return the cells of the worksheet with the wanted title, or else of all visible ones."""
    cells = WorkbookCells(wanted_title)
    if content.startswith(_ZIP_SIGNATURE):
        _read_zipped_workbook(WorkbookArchive(content), cells)
    else:
        # xlrd is slow to import, and only this format needs it.
        from ledger.files.formats.workbooks.xls import read_xls

        read_xls(content, cells)
    if not cells.titles:
        raise LedgerError(_NOT_A_WORKBOOK)
    for grid in cells.grids:
        grid.finish(cells.calculation_state)
    return cells


def _read_zipped_workbook(archive: WorkbookArchive, cells: WorkbookCells) -> None:
    """Read an .ods, .xlsb or .xlsx workbook, according to the parts that it has."""
    if "mimetype" in archive:
        read_ods(archive, cells)
        return
    workbook_path = archive.find_linked_part("", "officeDocument") or _USUAL_WORKBOOK_PATH
    if workbook_path.lower().endswith(".bin"):
        read_xlsb(archive, workbook_path, cells)
    else:
        read_xlsx(archive, workbook_path, cells)
