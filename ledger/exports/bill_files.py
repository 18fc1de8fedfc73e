"""Writes a folder of bills, one for each member."""

import re
from collections import Counter
from functools import partial
from hashlib import sha256
from pathlib import Path

from msgspec import Struct

from ledger.errors import LedgerError
from ledger.exports.bill_workbook import write_bill
from ledger.exports.output_files import replace_file
from ledger.reports.bills import Bills
from ledger.rules.money import Money
from ledger.settlement.trading.market import Progress
from ledger.store.log import Log


class WrittenBill(Struct, frozen=True):
    member: str
    name: str | None
    run: str
    total: Money
    file: str


def write_bills(
    log: Log,
    period: str,
    folder: Path,
    member: str | None = None,
    preliminary: bool = False,
    progress: Progress | None = None,
) -> list[WrittenBill]:
    bills, written = Bills(log, period, preliminary), list[WrittenBill]()
    if folder.exists() and not folder.is_dir():
        raise LedgerError(f"{folder} is a file; name a folder for the bills")
    stems, members = _stems(bills.members), bills.members if member is None else [member]
    for each in members:
        bill = bills.of(each)
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"{period}{'-PRELIMINARY' * bill.preliminary}-{stems[each]}.xlsx"
        replace_file(path, partial(write_bill, bill))
        written.append(WrittenBill(each, bill.name, bills.statement.run, bill.total, str(path)))
        if progress:
            progress(len(written), len(members))
    return written


def _stems(members: list[str]) -> dict[str, str]:
    """An id that some file system could not spell, or could mistake for another, gets a hash after `--`."""
    alike, stems = Counter(member.casefold() for member in members), {}
    for member in members:
        stem = "-".join(re.findall("[A-Za-z0-9_]+", member))[:64]
        is_plain = stem == member and alike[member.casefold()] == 1
        stems[member] = stem if is_plain else f"{stem}--{sha256(member.encode()).hexdigest()[:12]}"
    return stems
