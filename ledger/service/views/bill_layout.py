"""The workbook writer and the headings that a bill's page shares with its workbook."""

from ledger.exports.bill_workbook import COVER, FIGURES, FLAGS, write_bill
from ledger.exports.statement_files import PRELIMINARY

__all__ = ["COVER", "FIGURES", "FLAGS", "PRELIMINARY", "write_bill"]
