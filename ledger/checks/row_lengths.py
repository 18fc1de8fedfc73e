"""Checks that rows in a five-minute market do not cover a longer time without saying so."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ledger.checks.context import CheckContext
from ledger.checks.contracts import format_pairs, names_in_pairs
from ledger.checks.figures.day import ContractPair
from ledger.checks.figures.period import PeriodFigures
from ledger.checks.findings import DraftFinding, SourceRows
from ledger.checks.formatting import format_dates
from ledger.diagnostics import Diagnostic
from ledger.messages.rows import CONTRACTS, PRICES, READINGS, RowKind
from ledger.rules.arrays import Ints
from ledger.rules.money import Money
from ledger.settlement.trading.problems import format_names


def check_reading_lengths(context: CheckContext, figures: PeriodFigures) -> Iterator[DraftFinding]:
    """Verify that no resource has readings only every 15, 30 or 60 minutes.

    The energy of a whole hour would be billed at the price of the hour's last five minutes.
    """
    minutes = np.array([day.reading_minutes for day in figures.days])
    return _describe_long_resource_rows(figures, READINGS, minutes)


def check_price_lengths(context: CheckContext, figures: PeriodFigures) -> Iterator[DraftFinding]:
    """Verify that no node with five-minute readings has prices only every 15, 30 or 60 minutes."""
    minutes = np.array([day.price_minutes for day in figures.days])
    return _describe_long_resource_rows(figures, PRICES, minutes)


def check_contract_lengths(context: CheckContext, figures: PeriodFigures) -> Iterator[DraftFinding]:
    """Verify that no contract has quantities only every 15, 30 or 60 minutes.

    The quantity of a whole hour would be netted against the energy of its last five minutes.
    """
    found_by_length: dict[int, list[tuple[int, ContractPair]]] = defaultdict(list)
    for index, day in enumerate(figures.days):
        for pair, minutes in day.contract_minutes.items():
            found_by_length[minutes].append((index, pair))
    for minutes, found in sorted(found_by_length.items()):
        pairs = {pair for _, pair in found}
        names = names_in_pairs(pairs)
        dates = figures.dates_of(sorted({day for day, _ in found}))
        value = Money.total(
            figures.value_on_day(day, figures.days[day].contracts.get(pair, 0))
            for day, pair in found
        )
        diagnostic = _describe_length(CONTRACTS, format_pairs(pairs), format_dates(dates), minutes)
        yield DraftFinding(diagnostic, names, dates, value, SourceRows(CONTRACTS, names))


def _describe_long_resource_rows(
    figures: PeriodFigures, kind: RowKind, apparent_minutes: Ints
) -> Iterator[DraftFinding]:
    """Draft a finding for each row length, other than zero, in a table by day and resource."""
    resources = figures.resources
    energy = np.maximum(resources.injection, resources.withdrawal)
    for minutes in np.unique(apparent_minutes[apparent_minutes > 0]).tolist():
        flagged = apparent_minutes == minutes
        names = resources.names_where(flagged)
        dates = figures.dates_where(flagged)
        value = figures.value_of_table(np.where(flagged, energy, 0))
        diagnostic = _describe_length(kind, format_names(names), format_dates(dates), minutes)
        yield DraftFinding(diagnostic, names, dates, value, SourceRows(kind, names))


def _describe_length(kind: RowKind, whose: str, when: str, minutes: int) -> Diagnostic:
    """Describe rows that come only every so many minutes. `whose` and `when` are phrases."""
    if kind is PRICES:
        hint = (
            "publish a price for every interval, or set `interval_minutes` to 60 if the market is"
            " hourly"
        )
    else:
        hint = (
            f"if each row covers {minutes} minutes, send the rows again with `minutes` in each, or"
            f" with `wesm-ledger import FILE --minutes {minutes} --replace ID`"
        )
    return Diagnostic(
        "rows_too_far_apart",
        f"the {kind.name} of {whose} come only every {minutes} minutes {when}",
        "The market's intervals are five minutes long, and each row is taken to cover one.",
        hint,
        {"minutes": minutes},
    )
