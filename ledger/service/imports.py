"""The use case that brings files into the ledger."""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory

from ledger.diagnostics import Diagnostic, Notify
from ledger.errors import DatabaseFailure, Held, LedgerError
from ledger.files.importing import importer
from ledger.files.importing.reader import Part, read_parts
from ledger.files.importing.report import ImportReport
from ledger.files.options import ImportOptions
from ledger.messages.origin import Refusal
from ledger.rules.calendar import LAST_YEAR
from ledger.service.arguments import Progress, ignore_progress
from ledger.service.store import Store
from ledger.settlement.facts.facts import Facts
from ledger.store.log import Log

__all__ = ["ImportOptions", "ImportResult", "import_files"]


_LAST_PERIOD = f"{LAST_YEAR}-12"


@dataclass(frozen=True)
class ImportResult:
    """What an import accepted, refused and ran, and the warnings that it gave."""

    report: ImportReport
    dry_run: bool
    notices: list[Diagnostic]

    def summary(self) -> dict[str, object]:
        """Return the result in its public JSON shape."""
        return {
            "dry_run": self.dry_run,
            **self.report.summary(),
            "notices": [str(notice) for notice in self.notices],
            "diagnostics": self.notices,
        }


def import_files(
    store: Store,
    paths: Sequence[Path],
    options: ImportOptions,
    *,
    replace: Sequence[str] = (),
    dry_run: bool = False,
    notify: Notify | None = None,
    progress: Progress = ignore_progress,
) -> ImportResult:
    """Import files, and perform the runs that they request or release.

    Refusals and held runs are in the result. A missing ledger is created only if the import has
    something to store. `replace` has the ids of tables to retract. `notify` receives each warning
    as soon as it arises. The import is strict if the options or the ledger's settings say so.
    """
    notices: list[Diagnostic] = []

    def keep_notice(notice: Diagnostic) -> None:
        notices.append(notice)
        if notify:
            notify(notice)

    if not options.strict and _has_strict_setting(store, upgrade=not dry_run):
        options = dataclasses.replace(options, strict=True)
    parts = read_parts(paths, options, keep_notice, progress)
    first_parts = _read_until_readable(parts)
    may_create = any(map(_has_records, first_parts)) and not dry_run and not replace
    with ExitStack() as cleanup:
        log = _open_if_present(store, create=may_create, upgrade=not dry_run)
        if log is None:
            # An empty temporary ledger gives the same report, and leaves nothing behind.
            folder = cleanup.enter_context(TemporaryDirectory())
            log = cleanup.enter_context(Log.open(f"{folder}/ledger.db", create=True))
        ingest_parts = importer.rehearse if dry_run else importer.import_parts
        report = ingest_parts(log, chain(first_parts, parts), keep_notice, replace)
    return ImportResult(report, dry_run, notices)


def _has_strict_setting(store: Store, *, upgrade: bool) -> bool:
    """Return whether the ledger's latest `strict_import` setting is on. A conflict counts as on."""
    try:
        log = store.open(upgrade=upgrade)
    except DatabaseFailure:
        raise
    except LedgerError:
        # There is no ledger yet, or the import reports what is wrong with it when it opens it.
        return False
    try:
        return bool(Facts(log).setting(_LAST_PERIOD, "strict_import"))
    except Held:
        return True


def _read_until_readable(parts: Iterator[Part]) -> list[Part]:
    """Consume and return the parts of an import, up to the first one that has any records."""
    consumed = []
    for part in parts:
        consumed.append(part)
        if _has_records(part):
            break
    return consumed


def _has_records(part: Part) -> bool:
    """Return whether a part has a message or a refused record, and not only unreadable files."""
    return any(not isinstance(item, Refusal) or item.value for item in part)


def _open_if_present(store: Store, *, create: bool, upgrade: bool) -> Log | None:
    """Open the store for writing. Return None if there is no ledger and none is to be created."""
    try:
        return store.open(create=create, upgrade=upgrade)
    except LedgerError as error:
        if create or isinstance(error, DatabaseFailure) or Path(store.url).exists():
            raise
        return None
