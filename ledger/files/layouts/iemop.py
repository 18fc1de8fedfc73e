"""The files that the market operator (IEMOP) publishes."""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import date
from functools import lru_cache
from pathlib import PurePath

import numpy as np
import polars as pl
from msgspec import structs

from ledger.errors import LedgerError
from ledger.files.importing.fact_tables import MAX_FACT_ROWS, checked, facts_of
from ledger.files.importing.interval_tables import MAX_TABLE_ROWS, message, rows_of
from ledger.files.layouts.fields import Field, Form, Layout, spelling
from ledger.files.parsing.table import Table
from ledger.messages.facts import GeneratorsListed, ResourcesObserved
from ledger.messages.inbound import Message, Record
from ledger.messages.origin import Origin, Refusal
from ledger.messages.rows import CONDITIONS, FLAGS, FLOWS, PRICES, SCHEDULES, Rows
from ledger.rules.arrays import Ints
from ledger.rules.calendar import SLOTS, Interval

_REGIONS = {"CLUZ": "LUZON", "CVIS": "VISAYAS", "CMIN": "MINDANAO"}
REGIONS = (*_REGIONS.values(), *_REGIONS)
# A resource's name starts with its zone.
_ZONES = {f"{n:02}": "LUZON" if n <= 3 else "VISAYAS" if n <= 8 else "MINDANAO" for n in range(15)}
# A link is named from-to: a positive FLOW_FROM leaves the first region.
_LINKS = {"VISLUZ1": ("VISAYAS", "LUZON"), "MINVIS1": ("MINDANAO", "VISAYAS")}
# What the system operator runs a unit for, as the must-run report words it.
_MUST_RUN = "thermal|realpower|voltage|reactive|frequency|mustrun|^mru"


def _field(name: str, form: Form, *headers: str, choices: tuple[str, ...] = ()) -> Field:
    return Field(name, form, True, True, headers, choices=choices, own_name=False)


def _sign(header: str) -> Field:
    """A column that tells the kind of file. Its values are not used."""
    return Field(header, "text", required=True)


_INTERVAL = _field("interval_end", "time", "TIME_INTERVAL")
_RESOURCE = _field("resource", "id", "RESOURCE_NAME")
_REGION = _field("region", "choice", "REGION_NAME", choices=REGIONS)


def _energy(mw: Ints) -> Ints:
    """Five minutes at a power: MW / 12, rounded half away from zero."""
    return np.where(mw < 0, -((6 - mw) // 12), (mw + 6) // 12)


def _results(table: Table) -> list[Message]:
    prices, energy = [], []
    regions: dict[str, str] = {}
    for chunk in table.chunks(MAX_TABLE_ROWS):
        rows = rows_of(table, PRICES, chunk.to_dict())
        prices.append(rows)
        energy.append(schedules(rows, chunk["mw"].to_numpy()))
        latest = np.zeros(len(rows.keys), np.int64)
        latest[rows.key] = np.arange(len(rows))
        regions |= zip(rows.keys, chunk["region"].gather(latest).to_list(), strict=True)
    if not prices:
        return []
    rows = Rows.joined(prices)
    check_dates(table.name, rows)
    tables = [message(table, each, table.options.revision) for each in (rows, Rows.joined(energy))]
    table.problems.check()
    return [observed(regions, table.name, table.options.revision), *tables]


def schedules(prices: Rows, mw: Ints) -> Rows:
    return replace(prices, kind=SCHEDULES, values={"mwh": _energy(mw)})


def observed(regions: dict[str, str], file: str, revision: int) -> Message:
    made = _observed((*regions,), (*regions.values(),), revision)
    return structs.replace(made, record=Record(made.record.value, Origin(file)))


@lru_cache(4)
def _observed(resources: tuple[str, ...], regions: tuple[str, ...], revision: int) -> Message:
    """Hour after hour has the same resources, and checking a thousand ids is slower than reading the prices."""
    named = {
        each: _REGIONS.get(region, region) for each, region in zip(resources, regions, strict=True)
    }
    made = checked(
        ResourcesObserved.TYPE, {"regions": named, "revision": revision}, "iemop", Origin("")
    )
    if isinstance(made, Refusal):
        raise LedgerError(made.reason)
    return made


def check_dates(file: str, rows: Rows) -> None:
    """A day-first spreadsheet takes 6/5/2026 for 6 May. Only the date in the file's name can show that."""
    if stamps := re.findall(r"_(20\d\d)(0[1-9]|1[0-2])(0[1-9]|1[0-2])", PurePath(file).name):
        year, month, day = map(int, stamps[0])
        given = {
            Interval(int(n) * SLOTS + 1).trading_date for n in np.unique(rows.interval // SLOTS)
        }
        if date(year, day, month) in given and date(year, month, day) not in given:
            raise LedgerError(
                f"its name says {date(year, month, day)} and its rows say {date(year, day, month)}, so a"
                " spreadsheet has swapped day and month; import the file as IEMOP published it"
            )


def _generators(table: Table) -> list[Message]:
    days: dict[str, dict[str, dict[str, str | None]]] = {}
    for row in table.whole(MAX_FACT_ROWS).iter_rows(named=True):
        owner = {"participant": row["participant"], "region": _ZONES.get(row["resource"][:2])}
        if days.setdefault(row["date"], {}).setdefault(row["resource"], owner) != owner:
            table.blame(
                row["line"], "resource", "an earlier row gives it another owner; keep one of them"
            )
    revision = table.options.revision
    lists = [
        (0, {"date": day, "generators": owners, "revision": revision})
        for day, owners in days.items()
    ]
    return facts_of(table, GeneratorsListed.TYPE, lists)


def _flows(table: Table) -> list[Message]:
    frame = table.whole(MAX_TABLE_ROWS)
    if frame.is_empty():
        return []
    columns = frame.to_dict() | {"mwh": pl.Series(_energy(frame["mw"].to_numpy()))}
    for end, name in enumerate(FLOWS.key):
        columns[name] = frame["link"].replace({link: ends[end] for link, ends in _LINKS.items()})
    return _one_message(table, rows_of(table, FLOWS, columns))


def _substitutions(table: Table) -> list[Message]:
    frame = table.whole(MAX_TABLE_ROWS)
    return [] if frame.is_empty() else _conditions(table, frame, pl.lit("price_substitution"))


def _instructions(table: Table) -> list[Message]:
    """Several reports share one header, and only `CATEGORY` tells what each instruction was for."""
    frame = table.whole(MAX_TABLE_ROWS)
    if frame.is_empty():
        return []
    category = pl.col("category").fill_null("") if "category" in frame else pl.lit("")
    frame = frame.with_columns(category=category)
    meant = {
        each: _condition_for(each, PurePath(table.name).name) for each in frame["category"].unique()
    }
    for each in sorted(each for each, condition in meant.items() if condition is None):
        count = (frame["category"] == each).sum()
        table.notify(
            f"instructions of the category {each!r:.60} ({count:,}) give no condition, and are not taken"
        )
    frame = frame.filter(pl.col("category").is_in([each for each in meant if meant[each]]))
    return [] if frame.is_empty() else _conditions(table, frame, pl.col("category").replace(meant))


def _condition_for(category: str, file: str) -> str | None:
    spelt, file = spelling(category), file.lower()
    if spelt.startswith(
        "mot"
    ):  # an instruction by the merit order table; that a raise is this is assumed
        return "constrain_on" if spelt == "motraise" else None
    if not spelt:
        return None if file.startswith(("mot", "valid_so")) else "must_run"
    return "must_run" if file.startswith("mru") or re.search(_MUST_RUN, spelt) else None


def _conditions(table: Table, frame: pl.DataFrame, condition: pl.Expr) -> list[Message]:
    return _one_message(
        table, rows_of(table, CONDITIONS, frame.with_columns(condition=condition).to_dict())
    )


def _one_message(table: Table, rows: Rows) -> list[Message]:
    table.problems.check()
    check_dates(table.name, rows)
    made = message(table, rows, table.options.revision)
    table.problems.check()
    return [made]


def _averages(table: Table) -> list[Message]:
    table.notify(
        "IEMOP's load-weighted prices are a result and not an input, so nothing is taken;"
        " `wesm-ledger intervals PERIOD` gives the ledger's own to compare"
    )
    return []


def _layout(kind: str, *fields: Field, unread: str, tail: str | None = None) -> Layout:
    pattern = "|".join(map(spelling, unread.split()))
    return Layout(f"IEMOP {kind}", fields, unread=pattern, operator=True, tail=tail)


RESULTS = _layout(
    "prices and schedules",
    _INTERVAL,
    _REGION,
    _RESOURCE,
    _field("price", "figure", "LMP"),
    _field("mw", "figure", "SCHED_MW", "MW"),
    _field("loss", "figure", "LMP_LOSS"),
    _field("congestion", "figure", "LMP_CONGESTION"),
    Field("flag", "choice", aliases=("PRICING_FLAG",), choices=FLAGS),
    unread="RUN_TIME MKT_TYPE RESOURCE_TYPE FUEL_TYPE ZONE_ID PARTICIPANT_ID LOSS_FACTOR LMP_SMP",
)
READERS: dict[Layout, Callable[[Table], list[Message]]] = {
    RESULTS: _results,
    _layout(
        "generator list",
        _field("date", "date", "TRADING_DAY_ID"),
        _field("participant", "id", "TP_NAME"),
        _RESOURCE,
        unread="MAXIMUM_CAPACITY",
        tail="RESOURCE_INACTIVE",  # the rows after it name no owner
    ): _generators,
    _layout(
        "interconnector flows",
        _INTERVAL,
        _field("link", "choice", "HVDC_NAME", choices=(*_LINKS,)),
        _field("mw", "figure", "FLOW_FROM"),
        unread="RUN_TIME MKT_TYPE CONGESTION_FLAG FLOW_TO OVERLOAD_MW",
    ): _flows,
    _layout(
        "dispatch instructions",
        _INTERVAL,
        _RESOURCE,
        _sign("SO_MW_INSTRUCTION"),
        Field("category", "text"),
        unread="REGION REGION_NAME MO_REMARKS",
    ): _instructions,
    _layout(
        "price substitution",
        _INTERVAL,
        _RESOURCE,
        _sign("CLEARED_PRICE"),
        unread="REGION_NAME RESOURCE_TYPE",
    ): _substitutions,
    _layout(
        "load-weighted prices", _INTERVAL, _sign("LWAP"), unread="RUN_TIME MKT_TYPE REGION_NAME"
    ): _averages,
}
