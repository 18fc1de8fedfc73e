"""Compares another party's interval detail with ours, interval by interval.

Figures are in millionths, except for our amounts, which are in millionths of millionths.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import polars as pl

from ledger.audit.detail import DetailTable, open_detail, select_trading_lines, visible_to
from ledger.audit.reconcile_amounts import AmountComparison, Difference, Reconciliation
from ledger.audit.reconcile_lines import choose_participants_to_skip, note_what_is_compared
from ledger.diagnostics import Diagnostic
from ledger.messages.statement import LineKey
from ledger.rules.calendar import SLOT_MINUTES, SLOTS, Interval
from ledger.rules.money import MILLION, Quantity, pesos
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.replay.runs import recorded_run
from ledger.settlement.trading.market import Progress
from ledger.store.log import Log

MAX_LISTED_INTERVALS = 10_000

_KEY_COLUMNS = ("interval", "participant", "resource", "kind", "term", "seller", "buyer")
_OPTIONAL_FIGURES = ("mwh", "price")
# Excel saves a number in its General format to CSV with ten significant digits.
_SPREADSHEET_PRECISION = 10**9
# An amount may have been rounded to one of these units, in millionths of a peso: from 6 decimals
# to centavos.
_ROUNDING_UNITS = (1, 10, 100, 1000, 10_000)


class IntervalDifference(Difference, frozen=True):
    """One resource's figures in one interval, on which the two sides disagree.

    The amounts are rounded to centavos. A side's MWh is None if it has no such row. Its price is
    also None if it has several rows with different prices.
    """

    resource: str
    interval_end: Interval
    term: str | None
    seller: str | None
    buyer: str | None
    our_mwh: Quantity | None
    their_mwh: Quantity | None
    our_price: Quantity | None
    their_price: Quantity | None


@dataclass
class _DetailComparison:
    """What has been found so far, in the trading dates that have been compared.

    Attributes:
        listed: The first differences, up to MAX_LISTED_INTERVALS.
        our_totals: The exact sum of our rows for each line.
        excess: For each line, their amount less ours, over only the rows that differ.
    """

    period: str
    count: int = 0
    listed: list[IntervalDifference] = field(default_factory=list)
    our_totals: Counter[LineKey] = field(default_factory=Counter)
    excess: Counter[LineKey] = field(default_factory=Counter)

    def add_day(self, joined: pl.DataFrame) -> None:
        """Add the result of `_join_sides` for one trading date."""
        differing = joined.filter("differs")
        self.count += differing.height
        first_rows = differing.head(MAX_LISTED_INTERVALS - len(self.listed))
        self.listed += [_build_difference(self.period, row) for row in first_rows.to_dicts()]
        self.our_totals.update(self._sum_by_line(joined, "our_amount"))
        self.excess.update(self._sum_by_line(differing, "excess"))

    def _sum_by_line(self, rows: pl.DataFrame, column: str) -> dict[LineKey, int]:
        sums = rows.group_by("participant", "kind").agg(pl.sum(column))
        return {LineKey(party, kind, self.period): total for party, kind, total in sums.rows()}

    def compare_lines(self, kind: str) -> AmountComparison:
        """Return both sides' lines of one kind. Rows that agree count at our exact amount."""
        ours = Amounts()
        theirs = Amounts()
        for key, total in self.our_totals.items():
            if key.kind == kind:
                ours.add(key, pesos(total))
                theirs.add(key, pesos(total + self.excess[key]))
        return AmountComparison("file", kind, ours, theirs)


def reconcile_detail(
    log: Log,
    period: str,
    theirs: pl.DataFrame,
    participant: str | None = None,
    progress: Progress | None = None,
) -> Reconciliation:
    """Compare a file's interval rows with those behind a period's latest statement.

    Only the file's kinds of line are compared. So are only the file's participants, unless
    `participant` selects one together with those that are billed to it.
    """
    issued = recorded_run(log, period)
    kinds = sorted(theirs["kind"].unique())
    in_file = set(theirs["participant"].unique())
    result = Reconciliation(period)
    if participant:
        others = choose_participants_to_skip(
            issued.statement, participant, in_file, result.add_note
        )
        theirs = theirs.filter(~pl.col("participant").is_in(sorted(others)))
    includes = visible_to(participant) if participant else lambda owner, _: owner in in_file
    with open_detail(log, issued, includes, progress=progress) as ours:
        found = _compare_days(ours, theirs, kinds)

    result.agrees = not found.count
    result.differences += found.listed
    for kind in kinds:
        result.totals.append(found.compare_lines(kind).total())
    lines = select_trading_lines(issued.statement, includes)
    note_what_is_compared(issued.statement, lines, kinds, result.add_note)
    if found.count > len(found.listed):
        message = (
            f"{found.count:,} rows differ, and only the first {len(found.listed):,} are listed"
        )
        hint = "resolve the listed rows, and compare again to see the next ones"
        result.add_note(
            Diagnostic("differences_cut", message, hint=hint, values={"count": found.count})
        )
    return result


def _compare_days(ours: DetailTable, theirs: pl.DataFrame, kinds: list[str]) -> _DetailComparison:
    """Compare every trading date on which either side has rows, one date at a time."""
    found = _DetailComparison(ours.statement.period)
    their_days: dict[date, pl.DataFrame] = {
        Interval(rows["interval"][0]).trading_date: rows
        for _, rows in theirs.group_by(day=(pl.col("interval") - 1) // SLOTS)
    }
    for day in sorted({*ours.days, *their_days}):
        our_rows = _to_integers(ours.scan(day).filter(pl.col("kind").is_in(kinds)))
        found.add_day(_join_sides(our_rows, their_days.get(day, theirs.clear()).lazy()))
    return found


def _to_integers(rows: pl.LazyFrame) -> pl.LazyFrame:
    """Give our rows the form of a file's: whole numbers for figures, and an interval's number."""
    local_time = pl.col("interval_end").dt.replace_time_zone(None)
    return rows.with_columns(
        pl.col("mwh", "price", "amount").to_physical(),
        interval=local_time.dt.epoch("s") // (SLOT_MINUTES * 60),
    )


def _join_sides(ours: pl.LazyFrame, theirs: pl.LazyFrame) -> pl.DataFrame:
    """Add up each side by the key columns that the file has, and put the two side by side.

    The figures get the prefixes `our_` and `their_`. The result also has `differs`, and `excess`,
    which is their amount less ours.
    """
    their_columns = theirs.collect_schema().names()
    keys = [name for name in _KEY_COLUMNS if name in their_columns]
    absent_figures = [name for name in _OPTIONAL_FIGURES if name not in their_columns]
    theirs = theirs.with_columns(pl.lit(None, pl.Int64).alias(name) for name in absent_figures)
    theirs = theirs.with_columns(
        amount=pl.col("amount").cast(pl.Int128) * MILLION,
        tolerance=_rounding_tolerance(pl.col("amount")).cast(pl.Int128) * MILLION,
    )
    our_sums = ours.group_by(keys).agg(_add_up_figures("our"))
    their_sums = theirs.group_by(keys).agg(*_add_up_figures("their"), pl.sum("tolerance"))
    joined = our_sums.join(their_sums, on=keys, how="full", coalesce=True, nulls_equal=True)
    is_unmatched = _has_energy_on_one_side_only() if "mwh" in their_columns else pl.lit(False)
    joined = joined.with_columns(is_unmatched=is_unmatched)
    joined = joined.with_columns(pl.col("our_amount", "their_amount", "tolerance").fill_null(0))
    excess = pl.col("their_amount") - pl.col("our_amount")
    differs = pl.any_horizontal(
        "is_unmatched", excess.abs() > pl.col("tolerance"), *map(_figure_differs, _OPTIONAL_FIGURES)
    )
    return joined.with_columns(excess=excess, differs=differs).sort(keys).collect()


def _add_up_figures(side: str) -> Sequence[pl.Expr]:
    """Return the aggregations of one side's rows that have the same key."""
    price = pl.col("price")
    mwh = pl.col("mwh")
    return [
        pl.sum("amount").alias(f"{side}_amount"),
        pl.when(mwh.null_count() == 0).then(mwh.sum()).alias(f"{side}_mwh"),
        pl.when(price.min() == price.max()).then(price.min()).alias(f"{side}_price"),
    ]


def _has_energy_on_one_side_only() -> pl.Expr:
    """Mark a row with energy that the other side lacks. At a zero price, no amount shows this.

    The amount of a side that lacks the row must still be null.
    """
    is_one_sided = pl.col("our_amount").is_null() | pl.col("their_amount").is_null()
    return is_one_sided & (pl.coalesce("our_mwh", "their_mwh", 0) != 0)


def _rounding_tolerance(amount: pl.Expr) -> pl.Expr:
    """Return how far an amount may be from ours if a spreadsheet has only rounded it.

    That is half a unit of its last decimal, but at most half a centavo. One millionth is added,
    because reading the file rounds the amount again.
    """
    half_units = [pl.when(amount % unit == 0).then(unit // 2) for unit in _ROUNDING_UNITS]
    return pl.max_horizontal(*half_units) + 1


def _figure_differs(name: str) -> pl.Expr:
    """Mark where both sides give a price or an MWh, and it differs beyond ten digits."""
    ours = pl.col(f"our_{name}")
    theirs = pl.col(f"their_{name}")
    return ((theirs - ours).abs() * _SPREADSHEET_PRECISION > ours.abs()).fill_null(False)


def _build_difference(period: str, row: dict[str, Any]) -> IntervalDifference:
    """Describe one row of `_join_sides`."""

    def figure(name: str) -> Quantity | None:
        return None if row[name] is None else Quantity(row[name])

    ours = pesos(row["our_amount"])
    theirs = pesos(row["their_amount"])
    return IntervalDifference(
        against="file",
        participant=row["participant"],
        kind=row["kind"],
        for_period=period,
        claim=None,
        ours=ours,
        theirs=theirs,
        difference=theirs - ours,
        resource=row["resource"],
        interval_end=Interval(row["interval"]),
        term=row.get("term"),
        seller=row.get("seller"),
        buyer=row.get("buyer"),
        our_mwh=figure("our_mwh"),
        their_mwh=figure("their_mwh"),
        our_price=figure("our_price"),
        their_price=figure("their_price"),
    )
