"""Reads files into checked messages, in order. It needs no store."""

import io
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from ledger.errors import LedgerError
from ledger.files.formats import text
from ledger.files.formats.sources import Source, damage, files_in, sources_in
from ledger.files.importing.buyers import Declaration
from ledger.files.importing.fact_tables import consumption_messages, fact_messages
from ledger.files.importing.interval_tables import interval_messages
from ledger.files.layouts import iemop
from ledger.files.layouts.catalog import (
    CONSUMPTION,
    FIGURES,
    INTERVAL_KINDS,
    LAYOUTS,
    PAIRS,
    layout_named,
)
from ledger.files.layouts.fields import Layout
from ledger.files.options import ImportOptions, Notify
from ledger.files.parsing import bulk
from ledger.files.parsing.table import Table, sheets_of, tables_of
from ledger.messages.facts import ResourcesObserved
from ledger.messages.inbound import Message, Record, parse
from ledger.messages.origin import Origin, Refusal

Progress = Callable[[int, int], None]
Part = Sequence[Message | Refusal]  # a whole table, or some lines of a file of messages

MAX_REFUSED = 10_000  # lines of one file of messages
_THREADS = 3
_GROUP = 16  # small files that are read together
_AHEAD = 10  # groups that are read while the caller stores earlier ones
_SMALL = 2 * 2**20


def read(
    paths: Sequence[Path], options: ImportOptions, notify: Notify
) -> Iterator[Message | Refusal]:
    """Raises LedgerError, before giving anything, if a path is missing. A bad table is one refusal."""
    return chain.from_iterable(read_parts(paths, options, notify, lambda done, total: None))


def read_parts(
    paths: Sequence[Path], options: ImportOptions, notify: Notify, progress: Progress
) -> Iterator[Part]:
    files = [file for path in paths for file in files_in(path, notify)]
    return _observed_once(_in_order(files, options, notify, progress))


def _observed_once(parts: Iterator[Part]) -> Iterator[Part]:
    """Every hour's results list the same resources, which are no repeat on the user's part."""
    listed = set()
    for part in parts:
        first = part[0] if part else None
        if (
            isinstance(first, Message)
            and first.source == "iemop"
            and isinstance(first.fact, ResourcesObserved)
        ):
            yield part[1:] if (first.id, first.digest) in listed else part
            listed.add((first.id, first.digest))
        else:
            yield part


def _in_order(
    files: list[Path], options: ImportOptions, notify: Notify, progress: Progress
) -> Iterator[Part]:
    layouts = (
        *iemop.READERS,
        *([layout_named(options.kind)] if options.kind else LAYOUTS.values()),
    )
    ahead: deque[Future[tuple[list[Part], list[str]]]] = deque()

    def catch_up(leave: int) -> Iterator[Part]:
        while len(ahead) > leave:
            parts, notices = ahead.popleft().result()
            for notice in notices:
                notify(notice)
            yield from parts

    with ThreadPoolExecutor(
        _THREADS
    ) as pool:  # unzipping and Polars run outside the interpreter's lock
        for each in _small_ones_grouped(_sources(files, notify, progress)):
            if isinstance(each, list):
                ahead.append(pool.submit(_at_once, each, layouts, options))
                yield from catch_up(_AHEAD)
            else:
                yield from catch_up(0)
                yield from (
                    [[each]]
                    if isinstance(each, Refusal)
                    else _parts(each, layouts, options, notify)
                )
        yield from catch_up(0)


def _sources(files: list[Path], notify: Notify, progress: Progress) -> Iterator[Source | Refusal]:
    """Progress counts the files inside a zip too, once it is open."""
    done, total = 0, len(files)

    def unzipped(members: int) -> None:
        nonlocal total
        total += members - 1

    for file in files:
        for source in sources_in(file, notify, unzipped):
            yield source
            done += 1
            progress(done, total)


def _small_ones_grouped(
    sources: Iterator[Source | Refusal],
) -> Iterator[list[Source] | Source | Refusal]:
    group: list[Source] = []
    for source in sources:
        if isinstance(source, Source) and source.format == "text" and source.size <= _SMALL:
            group.append(source)
            if len(group) == _GROUP or sum(each.size for each in group) > _SMALL:
                yield group
                group = []
        else:
            yield from [group, source] if group else [source]
            group = []
    if group:
        yield group


def _at_once(
    sources: list[Source], layouts: tuple[Layout, ...], options: ImportOptions
) -> tuple[list[Part], list[str]]:
    """Some small files' parts, and their notices."""
    files, unreadable = [], {}
    for n, source in enumerate(sources):
        try:
            with source.stream, damage():
                files.append(bulk.File(source.name, source.stream.read()))
        except LedgerError as error:
            files.append(bulk.File(source.name, b""))
            unreadable[n] = [Refusal(Origin(source.name), str(error))]
    no_flags = options == ImportOptions(options.revision)
    quickly = bulk.read_together(files, options.revision) if no_flags else [None] * len(files)
    parts: list[Part] = []
    notices: list[str] = []
    for n, (source, file, messages) in enumerate(zip(sources, files, quickly, strict=True)):
        if part := unreadable.get(n) or messages:
            parts.append(part)
        else:
            parts += _parts(
                replace(source, stream=io.BytesIO(file.content)), layouts, options, notices.append
            )
    return parts, notices


def _parts(
    source: Source, layouts: tuple[Layout, ...], options: ImportOptions, notify: Notify
) -> Iterator[Part]:
    def named(notice: str) -> None:
        notify(f"{source.name}: {notice}")

    try:
        with source.stream, damage():
            sheets = sheets_of(source, options, named)
            if isinstance(sheets, list):
                yield from map(_table_part, tables_of(sheets, layouts, options, named))
                return
            if options.revision:
                named("--revision ranks tables; these messages keep their own")
            yield from _messages(source.name, sheets)
    except LedgerError as error:
        yield [Refusal(Origin(source.name), str(error))]


def _table_part(table: Table | Refusal) -> Part:
    if isinstance(table, Refusal):
        return [table]
    layout = table.layout
    try:
        if layout.operator:
            return iemop.READERS[layout](table)
        if layout in (FIGURES, PAIRS):
            raise LedgerError(
                "these are figures to compare, not facts; give them to `wesm-ledger reconcile`"
            )
        if layout.kind in INTERVAL_KINDS:
            messages = interval_messages(table, INTERVAL_KINDS[layout.kind])
            return Declaration(messages, table.name, table.buyers) if table.buyers else messages
        return consumption_messages(table) if layout is CONSUMPTION else fact_messages(table)
    except LedgerError as error:
        return [Refusal(Origin(table.name), str(error))]


def _messages(name: str, blocks: Iterable[text.Block]) -> Iterator[Part]:
    refused = 0
    for block in blocks:
        if re.match(rb"\s*(\[|\{\s*\n)", block.data) and block.line == 1 and name.endswith(".json"):
            raise LedgerError(
                "it is one JSON document; give JSON Lines, with one whole message on each line"
            )
        lines = enumerate(block.data.splitlines(), block.line)
        records = (Record(line, Origin(name, number)) for number, line in lines if line.strip())
        while part := parse(islice(records, MAX_REFUSED)):
            yield part
            refused += sum(isinstance(each, Refusal) for each in part)
            if refused >= MAX_REFUSED:  # each is kept, and a small zip can hold millions
                last = part[-1].origin if isinstance(part[-1], Refusal) else part[-1].record.origin
                raise LedgerError(
                    f"{refused:,} lines were refused, so none after line {last.offset} is read;"
                    " correct them and import it again"
                )
