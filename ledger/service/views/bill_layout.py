"""The workbook writer, and the sections that a bill's page shares with its workbook."""

from ledger.exports import bill_sections
from ledger.exports.bill_workbook import write_bill
from ledger.exports.statement_files import PRELIMINARY

__all__ = ["PRELIMINARY", "bill_sections", "write_bill"]
