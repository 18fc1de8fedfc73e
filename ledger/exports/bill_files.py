"""Writes a folder with a bill for each member, using every core in a large market."""

import re
import signal
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from functools import partial
from hashlib import sha256
from pathlib import Path

from msgspec import Struct

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.exports.bill_workbook import write_bill
from ledger.exports.output_files import replace_file
from ledger.reports.bills import Bills
from ledger.rules.money import Money
from ledger.settlement.trading.market import Progress
from ledger.tuning import tune_for_batches

# Starting a process takes about as long as writing this many small bills.
_MIN_BILLS_PER_PROCESS = 64
# Each process needs about 100 MB.
_MAX_PROCESSES = 16
_BILLS_PER_TASK = 8
_MAX_ID_IN_FILE_NAME = 64
_HASH_DIGITS = 12
_WORKER_DIED = Diagnostic(
    "bill_worker_died",
    "a process that was writing bills ended unexpectedly",
    detail="Some bills were not written. The machine may be short of memory.",
    hint="run the command again; set LOKY_MAX_CPU_COUNT=1 to use a single process",
)

# In a worker process, the bills that its tasks refer to. They are sent only once, at its start.
_worker_bills: Bills | None = None


class WrittenBill(Struct, frozen=True):
    """A bill's file and amounts. `payable` is `total` less a claimant's accrued compensation."""

    member: str
    name: str | None
    run: str
    total: Money
    file: str
    number: str
    payable: Money


def write_bills(
    bills: Bills, folder: Path, member: str | None = None, progress: Progress | None = None
) -> list[WrittenBill]:
    """Write every member's workbook into a folder, or only the workbook of `member`."""
    if folder.exists() and not folder.is_dir():
        message = f"{folder} is a file"
        hint = "name a folder for the bills"
        raise LedgerError(Diagnostic("output_is_not_folder", message, hint=hint))
    paths = _choose_paths(bills, folder)
    if member is not None:
        bills.require_bill(member)
        paths = {member: paths[member]}
    folder.mkdir(parents=True, exist_ok=True)
    written = []
    for bill in _write_workbooks(bills, paths):
        written.append(bill)
        if progress:
            progress(len(written), len(paths))
    return written


def _write_workbooks(bills: Bills, paths: dict[str, Path]) -> Iterator[WrittenBill]:
    """Write each member's workbook to its path, in several processes if there are enough bills."""
    # Unlike `multiprocessing`, loky neither forks threads nor runs the caller's script again.
    from loky import ProcessPoolExecutor, cpu_count

    process_count = min(cpu_count(), len(paths) // _MIN_BILLS_PER_PROCESS, _MAX_PROCESSES)
    if process_count <= 1:
        for member, path in paths.items():
            yield _write_workbook(bills, member, path)
        return
    with ProcessPoolExecutor(process_count, initializer=_start_worker, initargs=(bills,)) as pool:
        try:
            yield from pool.map(_write_in_worker, paths, paths.values(), chunksize=_BILLS_PER_TASK)
        except BrokenExecutor:
            raise LedgerError(_WORKER_DIED) from None


def _start_worker(bills: Bills) -> None:
    """Keep the bills for this worker process's tasks, and leave Ctrl+C to the main process."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tune_for_batches()
    global _worker_bills
    _worker_bills = bills


def _write_in_worker(member: str, path: Path) -> WrittenBill:
    """Write a member's workbook from the bills that this worker process was started with."""
    assert _worker_bills
    return _write_workbook(_worker_bills, member, path)


def _write_workbook(bills: Bills, member: str, path: Path) -> WrittenBill:
    bill = bills.build_bill(member)
    replace_file(path, partial(write_bill, bill))
    return WrittenBill(
        member=member,
        name=bill.name,
        run=bills.statement.run,
        total=bill.total,
        file=str(path),
        number=bill.number,
        payable=bill.payable,
    )


def _choose_paths(bills: Bills, folder: Path) -> dict[str, Path]:
    """Return a distinct path for each member's workbook.

    An id gets a hash if some file system would refuse it, or would confuse it with another id.
    """
    prefix = bills.statement.period
    if bills.statement.run == "preliminary":
        prefix += "-PRELIMINARY"
    counts_ignoring_case = Counter(member.casefold() for member in bills.members)
    paths = {}
    for member in bills.members:
        name = "-".join(re.findall("[A-Za-z0-9_]+", member))[:_MAX_ID_IN_FILE_NAME]
        if name != member or counts_ignoring_case[member.casefold()] > 1:
            name += f"--{sha256(member.encode()).hexdigest()[:_HASH_DIGITS]}"
        paths[member] = folder / f"{prefix}-{name}.xlsx"
    return paths
