"""Checks of the rows' length, and of the contracts."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from ledger.checks.case import REVISE, Case, Doubt, Rows
from ledger.checks.figures import Figures, total
from ledger.checks.loads import flagged
from ledger.checks.observing import Pair
from ledger.checks.sources import receipts_behind
from ledger.checks.wording import millionths, on_dates, runs_of
from ledger.domain.review import PeriodProfile
from ledger.messages.rows import CONTRACTS, KEY_SEPARATOR, PRICES, READINGS, RowKind
from ledger.rules.arrays import Mask
from ledger.rules.money import Money
from ledger.settlement.trading.problems import format_names

_WEEK = 7  # days
_DECLARE = "unless they have ended, declare them (wesm.contracts.declared)"


def _say_how_long(minutes: int) -> str:
    return (
        f"if each row covers {minutes} minutes, say so: `wesm-ledger import FILE --minutes {minutes} --replace ID`,"
        " or `minutes` in each row"
    )


def readings_are_for_five_minutes(case: Case, figures: Figures) -> Iterator[Doubt]:
    """An hour's energy in one row is priced at the hour's last interval."""
    lengths = np.array([day.reading_minutes for day in figures.days])
    for minutes in np.unique(lengths[lengths > 0]).tolist():
        yield _too_sparse(figures, READINGS, lengths == minutes, minutes, _say_how_long(minutes))


def prices_are_for_five_minutes(case: Case, figures: Figures) -> Iterator[Doubt]:
    lengths = np.array([day.price_minutes for day in figures.days])
    for minutes in np.unique(lengths[lengths > 0]).tolist():
        remedy = "publish a price for every interval, or set `interval_minutes` to 60 if the market is hourly"
        yield _too_sparse(figures, PRICES, lengths == minutes, minutes, remedy)


def _too_sparse(figures: Figures, kind: RowKind, where: Mask, minutes: int, remedy: str) -> Doubt:
    readings, rows = figures.resources, np.flatnonzero(where.any(axis=1)).tolist()
    names, dates = readings.named(where), [figures.dates[row] for row in rows]
    energy = np.maximum(readings.injection, readings.withdrawal) * where
    return Doubt(
        f"the {kind.name} of {format_names(names)} {on_dates(dates)} come only every {minutes} minutes, in a five-minute"
        " market",
        remedy,
        names,
        dates,
        Money.total(figures.worth(row, total(energy[row])) for row in rows),
        Rows(kind, names),
    )


def contracts_are_for_five_minutes(case: Case, figures: Figures) -> Iterator[Doubt]:
    found: dict[int, list[tuple[int, Pair]]] = defaultdict(list)
    for row, day in enumerate(figures.days):
        for pair, minutes in day.contract_minutes.items():
            found[minutes].append((row, pair))
    for minutes, some in sorted(found.items()):
        pairs, dates = {pair for _, pair in some}, sorted({figures.dates[row] for row, _ in some})
        sides = sorted({name for pair in pairs for name in pair})
        yield Doubt(
            f"the contracts of {_listed(pairs)} {on_dates(dates)} come only every {minutes} minutes, in a"
            " five-minute market",
            _say_how_long(minutes),
            sides,
            dates,
            Money.total(
                figures.worth(row, figures.days[row].contracts.get(pair, 0)) for row, pair in some
            ),
            Rows(CONTRACTS, sides),
        )


def _listed(pairs: Iterable[Pair]) -> str:
    return format_names([KEY_SEPARATOR.join(pair) for pair in pairs])


def contracts_fit_the_load(case: Case, figures: Figures) -> Iterator[Doubt]:
    """A buyer may contract for a fixed block, for its usual day, or to cover what it sold."""
    readings, names, factor = (
        figures.resources,
        figures.registry.resources,
        case.limits.contract_load_factor.exact,
    )
    bought, sold = figures.bought, figures.sold
    usual = readings.withdrawal.sum(axis=0) // np.maximum(
        np.count_nonzero(readings.withdrawal, axis=0), 1
    )
    needed = np.maximum(readings.withdrawal, usual) + sold
    for column, days in flagged((bought > needed) & (readings.reported > 0)):
        if rows := [
            row for row in days if int(bought[row, column]) > factor * int(needed[row, column])
        ]:
            dates, excess = (
                [figures.dates[row] for row in rows],
                bought[:, column] - readings.withdrawal[:, column],
            )
            buyer = [names[column], figures.owners[column] or names[column]]
            yield Doubt(
                f"{names[column]} ({figures.owners[column]}) buys {millionths(total(bought[rows, column]))} MWh by"
                f" contract {on_dates(dates)}, and withdraws"
                f" {millionths(total(readings.withdrawal[rows, column]))}",
                f"check the contracts' unit, length and buyer, and the buyer's readings; {REVISE}",
                list(dict.fromkeys(buyer)),
                dates,
                Money.total(figures.worth(row, int(excess[row]), column) for row in rows),
                Rows(CONTRACTS, buyer),
            )


def contracts_continue(case: Case, figures: Figures) -> Iterator[Doubt]:
    """A contract of the last period is declared again, while its buyer draws and its seller runs."""
    readings, owner_of = (
        figures.resources,
        dict(zip(figures.registry.resources, figures.owners, strict=True)),
    )
    runs, draws = set(readings.named(readings.injection)), set(readings.named(readings.withdrawal))
    buying = draws | {owner_of[name] for name in draws}
    # It may be declared to the resource in one period, and to its owner in the other.
    declared = {
        *figures.contracts,
        *((seller, owner_of.get(buyer)) for seller, buyer in figures.contracts),
    }
    lost: Counter[Pair] = Counter()
    followed = figures.contracts or not figures.bought.any()
    for seller, buyer, mwh in case.previous.contracts if case.previous and followed else ():
        continues = (seller, buyer) in declared or (
            seller,
            owner_of.get(buyer),
        ) in figures.contracts
        if not continues and seller in runs and buyer in buying:
            lost[seller, buyer] = mwh.units
    if lost and case.previous:
        yield Doubt(
            f"the contracts of {_listed(lost)} came to"
            f" {millionths(lost.total())} MWh in {case.previous.period}, and there are none {on_dates(case.dates)}",
            _DECLARE,
            sorted({name for pair in lost for name in pair}),
            case.dates,
            figures.at_the_mean_price(lost.total()),
            _last_declared(case, case.previous, [buyer for _, buyer in lost]),
        )


def _last_declared(case: Case, previous: PeriodProfile, buyers: list[str]) -> list[int]:
    latest = [day.date for day in previous.days[::-1]][:_WEEK]
    found = (receipts_behind(case.facts, CONTRACTS, day, buyers) for day in latest)
    return next((receipts for receipts in found if receipts), [])


def contracts_have_no_break(case: Case, figures: Figures) -> Iterator[Doubt]:
    """One that goes on from the last period does not stop for a week while its seller runs and its buyer draws."""
    readings, column = figures.resources, figures.registry.column
    for seller, buyer, _ in case.previous.contracts if case.previous else ():
        pair, count = (seller, buyer), figures.contract_days[seller, buyer]
        if (
            not 0 < count <= len(figures.days) - _WEEK
            or seller not in column
            or buyer not in column
        ):
            continue
        trading = (readings.injection[:, column[seller]] > 0) & (
            readings.withdrawal[:, column[buyer]] > 0
        )
        alike = {pair, (seller, figures.owners[column[buyer]])}
        bare = [
            n
            for n, day in enumerate(figures.days)
            if trading[n] and day.contracts.keys().isdisjoint(alike)
        ]
        # A day with too many pairs to follow lists none, though something was bought.
        bare = [n for n in bare if figures.days[n].contracts or not figures.bought[n].any()]
        if dates := [
            figures.dates[row] for run in runs_of(bare) if len(run) >= _WEEK for row in run
        ]:
            declared = next(day.date for day in reversed(figures.days) if pair in day.contracts)
            yield Doubt(
                f"there are no contracts of {_listed([pair])} {on_dates(dates)}, and on its other days they come to"
                f" {millionths(figures.contracts[pair])} MWh",
                _DECLARE,
                list(pair),
                dates,
                figures.at_the_mean_price(figures.contracts[pair] * len(dates) // count),
                receipts_behind(case.facts, CONTRACTS, declared, [buyer]),
            )
