"""Turns the reports that the market operator (IEMOP) publishes into messages."""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import date
from functools import lru_cache
from pathlib import PurePath

import numpy as np
from msgspec import structs

from ledger.diagnostics import Diagnostic, Value, plural
from ledger.errors import LedgerError
from ledger.files.importing.fact_tables import (
    MAX_FACT_ROWS,
    build_fact_message,
    build_table_messages,
)
from ledger.files.importing.interval_tables import build_rows_message
from ledger.files.layouts import iemop
from ledger.files.layouts.fields import Layout, normalize
from ledger.files.layouts.header import locate
from ledger.files.parsing.chunks import TypedChunk
from ledger.files.parsing.intervals import MAX_INTERVAL_ROWS, check_rows, power_to_energy
from ledger.files.parsing.table import Table
from ledger.messages.encoded import EncodedTexts
from ledger.messages.facts import GeneratorsListed, ResourcesObserved
from ledger.messages.inbound import Message
from ledger.messages.origin import Origin, Record, Refusal
from ledger.messages.rows import CONDITIONS, FLOWS, PRICES, SCHEDULES, Rows
from ledger.rules.calendar import SLOT_MINUTES, SLOTS, Interval

# A resource's name begins with the two digits of its zone.
_REGION_BY_ZONE = {
    f"{zone:02}": region
    for region, zones in (("LUZON", range(4)), ("VISAYAS", range(4, 9)), ("MINDANAO", range(9, 15)))
    for zone in zones
}
# The reasons for which the system operator runs a unit, as the must-run report words them.
_MUST_RUN_CATEGORY = "thermal|realpower|voltage|reactive|frequency|mustrun|^mru"
# How the file names of the reports of dispatch instructions begin. An MRU is a must-run unit.
_MUST_RUN_REPORT_PREFIX = "mru"
_OTHER_INSTRUCTION_REPORT_PREFIXES = ("mot", "valid_so")
# A date in a file's name whose day could be a month.
_SWAPPABLE_DATE = re.compile(r"_(20\d\d)(0[1-9]|1[0-2])(0[1-9]|1[0-2])")


def build_operator_messages(table: Table) -> list[Message]:
    """Read one of IEMOP's reports. Raises LedgerError if any row is invalid."""
    return _READERS[table.layout](table)


def _read_results(table: Table) -> list[Message]:
    """Return the resources' regions, their prices and their scheduled energy, as three messages."""
    chunk = table.read_all(MAX_INTERVAL_ROWS)
    if chunk is None:
        return []
    prices = check_rows(table, PRICES, chunk)
    energy = power_to_energy(chunk.numbers["mw"], SLOT_MINUTES)
    schedules = replace(prices, kind=SCHEDULES, values={"mwh": energy})
    messages = _build_rows_messages(table, prices, schedules)
    regions = chunk.texts["region"]
    # Each resource gets the region of its last row.
    region_codes = np.zeros(len(prices.keys), np.int64)
    region_codes[prices.key] = regions.index
    region_names = tuple(np.array(regions.texts, object)[region_codes].tolist())
    observed = _build_observed_message(tuple(prices.keys), region_names, table.options.revision)
    record = Record(observed.record.value, Origin(table.name))
    return [structs.replace(observed, record=record), *messages]


@lru_cache(4)
def _build_observed_message(
    resources: tuple[str, ...], regions: tuple[str, ...], revision: int
) -> Message:
    """Return the message that gives each resource its region, with no origin yet.

    It is cached, because every hour lists the same resources and checking their ids is slow.
    """
    region_by_resource = {
        resource: iemop.REGIONS_BY_CODE.get(region, region)
        for resource, region in zip(resources, regions, strict=True)
    }
    data = {"regions": region_by_resource, "revision": revision}
    message = build_fact_message(ResourcesObserved.TYPE, data, "iemop", Origin(""))
    if isinstance(message, Refusal):
        raise LedgerError(message.problem)
    return message


def _build_rows_messages(table: Table, *row_sets: Rows) -> list[Message]:
    """Return a message for each of some `Rows` that have the same intervals."""
    table.problems.raise_if_any()
    _check_date_in_file_name(table, row_sets[0])
    messages = [build_rows_message(table, rows, table.options.revision) for rows in row_sets]
    table.problems.raise_if_any()
    return messages


def _check_date_in_file_name(table: Table, rows: Rows) -> None:
    """Refuse rows whose date is that of the file's name with day and month swapped.

    A day-first spreadsheet takes 6/5/2026 for 6 May, and only the name can show that.
    """
    stamp = _SWAPPABLE_DATE.search(PurePath(table.name).name)
    if stamp is None:
        return
    year, month, day = map(int, stamp.groups())
    named = date(year, month, day)
    swapped = date(year, day, month)
    day_numbers = rows.interval // SLOTS
    has_named_date = (day_numbers == Interval.at(named, 0) // SLOTS).any()
    is_swapped = day_numbers == Interval.at(swapped, 0) // SLOTS
    if is_swapped.any() and not has_named_date:
        problem = Diagnostic(
            "swapped_day_and_month",
            f"the file's name says {named}, but its rows say {swapped}",
            "A spreadsheet has swapped day and month.",
            "import the file as IEMOP published it",
        )
        assert rows.line is not None
        line = int(rows.line[is_swapped.argmax()])
        raise LedgerError(locate(problem, line, table.header_of("interval_end")))


def _read_generators(table: Table) -> list[Message]:
    """Return a message for each day of the generator list, with each generator's owner."""
    owners_by_day: dict[str, dict[str, dict[str, str | None]]] = {}
    for frame in table.read_frames(MAX_FACT_ROWS):
        for row in frame.iter_rows(named=True):
            resource = row["resource"]
            owner = {"participant": row["participant"], "region": _REGION_BY_ZONE.get(resource[:2])}
            owners = owners_by_day.setdefault(row["date"], {})
            if owners.setdefault(resource, owner) != owner:
                message = f"an earlier row gives {resource} another owner"
                problem = Diagnostic("conflicting_rows", message, hint="keep only one of the rows")
                table.add_problem(row["line"], "resource", problem)
    revision = table.options.revision
    drafts = [
        (0, {"date": day, "generators": owners, "revision": revision})
        for day, owners in owners_by_day.items()
    ]
    return build_table_messages(table, GeneratorsListed.TYPE, drafts)


def _read_link_flows(table: Table) -> list[Message]:
    """Return the energy that flowed over each interconnector."""
    chunk = table.read_all(MAX_INTERVAL_ROWS)
    if chunk is None:
        return []
    links = chunk.texts["link"]
    ends = [iemop.LINK_REGIONS[link or ""] for link in links.texts]
    chunk = chunk.with_texts(
        from_region=links.replace_texts([from_region for from_region, _ in ends]),
        to_region=links.replace_texts([to_region for _, to_region in ends]),
    )
    chunk = chunk.with_numbers(mwh=power_to_energy(chunk.numbers["mw"], SLOT_MINUTES))
    return _build_rows_messages(table, check_rows(table, FLOWS, chunk))


def _read_substitutions(table: Table) -> list[Message]:
    """Return the condition `price_substitution` for each row of the report."""
    chunk = table.read_all(MAX_INTERVAL_ROWS)
    if chunk is None:
        return []
    return _build_conditions(table, chunk, EncodedTexts.constant("price_substitution", len(chunk)))


def _read_instructions(table: Table) -> list[Message]:
    """Return the condition that each dispatch instruction implies by its category, if any."""
    chunk = table.read_all(MAX_INTERVAL_ROWS)
    if chunk is None:
        return []
    categories = chunk.texts.get("category") or EncodedTexts.constant(None, len(chunk))
    names = [category or "" for category in categories.texts]
    conditions = [_find_condition(name, PurePath(table.name).name) for name in names]
    counts = np.bincount(categories.index).tolist()
    for name, count, condition in sorted(zip(names, counts, conditions, strict=True)):
        if condition is None:
            skipped = plural(count, "instruction")
            message = f"skipped {skipped} of the category {name!r:.60}, which implies no condition"
            values: dict[str, Value] = {"category": name, "count": count}
            table.notify(Diagnostic("unused_instructions", message, values=values))
    return _build_conditions(table, chunk, categories.replace_texts(conditions))


def _find_condition(category: str, file_name: str) -> str | None:
    """Return the condition that a system operator's dispatch instruction implies, or None.

    Several reports share one header, so the file's name decides where the category does not. An
    instruction with no category is must-run, unless its file is named as another report.
    """
    category = normalize(category)
    file_name = file_name.lower()
    if category.startswith("mot"):
        # It is an assumption that a raise by the merit order table (MOT) is this condition.
        return "constrain_on" if category == "motraise" else None
    if not category:
        is_other_report = file_name.startswith(_OTHER_INSTRUCTION_REPORT_PREFIXES)
        return None if is_other_report else "must_run"
    is_must_run_report = file_name.startswith(_MUST_RUN_REPORT_PREFIX)
    is_must_run = is_must_run_report or re.search(_MUST_RUN_CATEGORY, category)
    return "must_run" if is_must_run else None


def _build_conditions(table: Table, chunk: TypedChunk, conditions: EncodedTexts) -> list[Message]:
    """Return one message with the rows that have a condition, or no message if none has."""
    chunk = chunk.with_texts(condition=conditions).take(conditions.is_filled())
    return _build_rows_messages(table, check_rows(table, CONDITIONS, chunk)) if len(chunk) else []


def _skip_averages(table: Table) -> list[Message]:
    message = "ignored: IEMOP's load-weighted prices are a result, and not an input"
    hint = "to compare them with the ledger's own, run `wesm-ledger intervals PERIOD`"
    table.notify(Diagnostic("unused_report", message, hint=hint))
    return []


_READERS: dict[Layout, Callable[[Table], list[Message]]] = {
    iemop.RESULTS: _read_results,
    iemop.GENERATORS: _read_generators,
    iemop.LINK_FLOWS: _read_link_flows,
    iemop.INSTRUCTIONS: _read_instructions,
    iemop.SUBSTITUTIONS: _read_substitutions,
    iemop.AVERAGES: _skip_averages,
}
