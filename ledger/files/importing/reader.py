"""Reads files into checked messages and refusals, in order. It needs no store."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from pathlib import Path

from ledger.diagnostics import Diagnostic, Notify, with_place
from ledger.errors import LedgerError
from ledger.files.formats.opening import MessageLines, read_content
from ledger.files.formats.sources import Source, list_files, open_sources, translate_read_errors
from ledger.files.formats.text import LineBlock
from ledger.files.importing.buyers import ContractDeclaration
from ledger.files.importing.consumption import build_consumption_messages
from ledger.files.importing.fact_tables import build_fact_messages
from ledger.files.importing.interval_tables import build_interval_messages
from ledger.files.importing.operator_tables import build_operator_messages
from ledger.files.importing.recognition import recognise_tables
from ledger.files.layouts.catalog import (
    CONSUMPTION,
    FIGURES,
    INTERVAL_KINDS,
    LAYOUTS,
    PAIRS,
    layout_named,
)
from ledger.files.layouts.fields import Layout
from ledger.files.layouts.iemop import OPERATOR_LAYOUTS
from ledger.files.options import ImportOptions
from ledger.files.parsing.intervals import read_interval_table
from ledger.files.parsing.table import Table
from ledger.messages.facts import ResourcesObserved
from ledger.messages.inbound import Message, parse
from ledger.messages.origin import Origin, Record, Refusal

# Is called with the number of files that have been read, and the number that are known so far.
Progress = Callable[[int, int], None]
# What a whole table gave, or what some lines of a message file gave.
Part = Sequence[Message | Refusal]

# Every refusal is stored, and a small zip can hold millions of bad lines.
MAX_REFUSED_LINES = 10_000
_PRELOAD_THREADS = 2
_MAX_FILES_IN_GROUP = 24
_GROUP_BYTES = 10 * 2**20
_MAX_GROUPS_READ_AHEAD = 3
_SMALL_FILE_BYTES = 2 * 2**20

_JSON_DOCUMENT_START = re.compile(rb"\s*(\[|\{\s*\n)")
_REVISION_IGNORED = Diagnostic(
    "revision_ignored",
    "--revision applies only to tables, so these messages keep their own revisions",
    hint="to rank a message higher, set `revision` in its data",
)


def read(
    paths: Sequence[Path], options: ImportOptions, notify: Notify
) -> Iterator[Message | Refusal]:
    """Yield the messages in files. A table that has any error gives a single refusal.

    Raises LedgerError, before anything is read, if a path does not exist.
    """
    return chain.from_iterable(read_parts(paths, options, notify, lambda done, total: None))


def read_parts(
    paths: Sequence[Path], options: ImportOptions, notify: Notify, progress: Progress
) -> Iterator[Part]:
    """Yield the messages in files, grouped so that a table is never split between two parts.

    Raises LedgerError, before anything is read, if a path does not exist.
    """
    files = [file for path in paths for file in list_files(path, notify)]
    sources = _open_files(files, notify, progress)
    return _drop_repeated_resource_lists(_read_sources(sources, options, notify))


def _open_files(
    files: list[Path], notify: Notify, progress: Progress
) -> Iterator[Source | Refusal]:
    """Open each file and report progress. Once a zip is open, its members count in the total."""
    done = 0
    total = len(files)

    def count_members(member_count: int) -> None:
        nonlocal total
        total += member_count - 1

    for file in files:
        for source in open_sources(file, notify, count_members):
            yield source
            done += 1
            progress(done, total)


def _drop_repeated_resource_lists(parts: Iterator[Part]) -> Iterator[Part]:
    """Keep only the first copy of the list of resources that each of IEMOP's result files gives.

    Every hour's file lists the same resources, and that should not be reported as a repeat.
    """
    seen_ids = set()
    for part in parts:
        first = part[0] if part else None
        if not (isinstance(first, Message) and _is_operator_resource_list(first)):
            yield part
        elif (first.id, first.digest) in seen_ids:
            yield part[1:]
        else:
            seen_ids.add((first.id, first.digest))
            yield part


def _is_operator_resource_list(message: Message) -> bool:
    """Return whether a message lists the resources that were found in an IEMOP result file."""
    return message.source == "iemop" and isinstance(message.fact, ResourcesObserved)


def _read_sources(
    sources: Iterator[Source | Refusal], options: ImportOptions, notify: Notify
) -> Iterator[Part]:
    """Yield the parts of each source in order. Threads preload the cells of later small files.

    The threads get only the long calls of Polars, which release the interpreter's lock. The work
    on a single file is many short calls, and it is slower if threads compete for that lock.
    """
    own_layouts = [layout_named(options.kind)] if options.kind else LAYOUTS.values()
    layouts = (*OPERATOR_LAYOUTS, *own_layouts)
    pending: deque[tuple[_FileGroup, Future[None]]] = deque()

    def collect_pending(keep: int) -> Iterator[Part]:
        while len(pending) > keep:
            group, preloading = pending.popleft()
            preloading.result()
            yield from group.build_parts(notify)

    with ThreadPoolExecutor(_PRELOAD_THREADS) as pool:
        for item in _group_small_files(sources):
            if isinstance(item, list):
                group = _FileGroup(item, layouts, options)
                pending.append((group, pool.submit(Table.preload_small_files, group.tables)))
                yield from collect_pending(keep=_MAX_GROUPS_READ_AHEAD)
                continue
            yield from collect_pending(keep=0)
            if isinstance(item, Refusal):
                yield [item]
            else:
                yield from map(_to_part, _open_source(item, layouts, options, notify))
        yield from collect_pending(keep=0)


def _group_small_files(
    sources: Iterator[Source | Refusal],
) -> Iterator[list[Source] | Source | Refusal]:
    """Yield consecutive small text files as lists, and everything else singly, in order."""
    group: list[Source] = []
    for source in sources:
        if isinstance(source, Source) and _is_small_text_file(source):
            group.append(source)
            group_bytes = sum(member.size for member in group)
            if len(group) == _MAX_FILES_IN_GROUP or group_bytes > _GROUP_BYTES:
                yield group
                group = []
        else:
            if group:
                yield group
                group = []
            yield source
    if group:
        yield group


def _is_small_text_file(source: Source) -> bool:
    return source.format == "text" and source.size <= _SMALL_FILE_BYTES


class _FileGroup:
    """Some small files that have been read into memory and closed.

    Attributes:
        tables: Their tables whose rows have not been parsed yet.
    """

    def __init__(
        self, sources: list[Source], layouts: tuple[Layout, ...], options: ImportOptions
    ) -> None:
        """Read each file and recognise its header. Notices are kept until `build_parts`.

        A table whose text is all in memory is parsed later, together with others. Any other table
        is parsed into messages now, while its file is still open.
        """
        self._notices_by_file: list[list[Diagnostic]] = [[] for _ in sources]
        self._contents: list[Table | Part] = []
        for source, notices in zip(sources, self._notices_by_file, strict=True):
            for content in _open_source(source, layouts, options, notices.append):
                can_wait = isinstance(content, Table) and _is_in_memory(content)
                self._contents.append(content if can_wait else _to_part(content))
        self.tables = [content for content in self._contents if isinstance(content, Table)]

    def build_parts(self, notify: Notify) -> list[Part]:
        """Parse the tables, and return every file's parts. Give the notices in order of file."""
        parts = list(map(_to_part, self._contents))
        for notice in chain.from_iterable(self._notices_by_file):
            notify(notice)
        return parts


def _is_in_memory(table: Table) -> bool:
    """Return whether a table's rows can still be parsed after its file is closed."""
    return bool(table.shape.header.sheet.whole_text)


def _open_source(
    source: Source, layouts: tuple[Layout, ...], options: ImportOptions, notify: Notify
) -> Iterator[Table | Part]:
    """Yield a file's tables, still unread, or the parts of its messages. Then close the file.

    A problem with the whole file is a refusal.

    A part is a list of messages and refusals, so a refusal is yielded as a list of one.
    """
    notify = with_place(notify, source.name, file=source.name)
    try:
        with source.stream, translate_read_errors():
            content = read_content(
                source, encoding=options.encoding, sheet_name=options.sheet, notify=notify
            )
            if isinstance(content, MessageLines):
                if options.revision:
                    notify(_REVISION_IGNORED)
                yield from _read_message_lines(source.name, content.blocks)
            else:
                for table in recognise_tables(content, layouts, options, notify):
                    yield [table] if isinstance(table, Refusal) else table
    except LedgerError as error:
        yield [Refusal.of(Origin(source.name), None, error.diagnostic)]


def _to_part(content: Table | Part) -> Part:
    """Return all the messages of a table, or a single refusal. A part is returned as it is."""
    if not isinstance(content, Table):
        return content
    try:
        with translate_read_errors():
            return _build_messages(content)
    except LedgerError as error:
        return [Refusal.of(Origin(content.name), None, error.diagnostic)]


def _build_messages(table: Table) -> list[Message]:
    """Turn a table into messages, in the way that its layout calls for."""
    layout = table.layout
    if layout.from_operator:
        return build_operator_messages(table)
    if layout in (FIGURES, PAIRS):
        message = "the table holds figures to compare with a statement, which are not imported"
        hint = "give the file to `wesm-ledger reconcile` instead"
        raise LedgerError(Diagnostic("figures_not_imported", message, hint=hint))
    if layout is CONSUMPTION:
        return build_consumption_messages(table)
    if layout.kind not in INTERVAL_KINDS:
        return build_fact_messages(table)
    contents = read_interval_table(table, INTERVAL_KINDS[layout.kind])
    messages = build_interval_messages(table, contents)
    if contents.buyers:
        return ContractDeclaration(messages, table.name, contents.buyers)
    return messages


def _read_message_lines(name: str, blocks: Iterable[LineBlock]) -> Iterator[Part]:
    """Parse each line that is not blank. Raises LedgerError once too many have been refused."""
    refused_count = 0
    for block in blocks:
        is_start_of_json_file = block.first_line == 1 and name.endswith(".json")
        if is_start_of_json_file and _JSON_DOCUMENT_START.match(block.data):
            message = "the file is one JSON document, but messages must be JSON Lines"
            hint = "write each whole message on one line, with no array around them"
            raise LedgerError(Diagnostic("not_json_lines", message, hint=hint))
        lines = enumerate(block.data.splitlines(), block.first_line)
        records = (Record(line, Origin(name, number)) for number, line in lines if line.strip())
        while batch := list(islice(records, MAX_REFUSED_LINES)):
            part = parse(batch)
            yield part
            refused_count += sum(isinstance(result, Refusal) for result in part)
            if refused_count >= MAX_REFUSED_LINES:
                raise LedgerError(_describe_abandoned_file(refused_count, batch[-1].origin.offset))


def _describe_abandoned_file(refused_count: int, last_line: int) -> Diagnostic:
    return Diagnostic(
        "too_many_refusals",
        f"the lines after line {last_line} were not read",
        f"Reading stopped because {refused_count:,} lines had been refused.",
        "correct those lines, and import the file again",
        {"line": last_line, "count": refused_count},
    )
