"""Tabulates the price × MWh terms that a trading calculation adds up."""

from collections import defaultdict
from datetime import date

import numpy as np
import polars as pl

from ledger.audit.detail_labels import (
    FIGURE,
    MANILA_TIME,
    PRODUCT,
    MarketLabels,
    build_lookup,
    to_decimals,
    to_wide_integers,
)
from ledger.messages.statement import TRADING_KINDS
from ledger.rules import intervention, trading
from ledger.rules.estimation import EnergySource
from ledger.rules.interval_range import AnyTerm
from ledger.settlement.facts.registration_periods import NOBODY
from ledger.settlement.trading.trading_day import DayPart, TradingDay

TERM_SCHEMA = pl.Schema(
    {
        "participant": pl.String(),
        "billed_to": pl.String(),
        "resource": pl.String(),
        "interval_end": MANILA_TIME,
        "kind": pl.String(),
        "term": pl.String(),
        "seller": pl.String(),
        "buyer": pl.String(),
        "mwh": FIGURE,
        "price": FIGURE,
        "amount": PRODUCT,
        "estimated": pl.Boolean(),
        "energy_source": pl.String(),
    }
)
# The value of the column `term` for each rule that contributes to a trading line.
TERM_NAMES = {
    trading.ENERGY: "metered",
    trading.SOLD: "contract_sale",
    trading.BOUGHT: "contract_purchase",
    trading.LINE_RENTAL: "line_rental",
    trading.SELLERS_RENTAL: "line_rental_to_reference",
    trading.BUYERS_RENTAL: "line_rental_from_reference",
    intervention.GENERATED: "administered_generation",
    intervention.WITHDRAWN: "administered_withdrawal",
    intervention.SOLD_INSIDE: "administered_contract_sale",
    intervention.BOUGHT_INSIDE: "administered_contract_purchase",
    intervention.SOLD_INWARD: "contract_sale",
    intervention.BOUGHT_INWARD: "contract_purchase",
    intervention.BOUGHT_OUTWARD: "contract_purchase",
    intervention.PRICE_DIFFERENTIAL: "price_differential",
    intervention.EXPORT_ADJUSTMENT: "export_adjustment",
}
_RULES = list(TERM_NAMES)
_KIND_OF_RULE = build_lookup(rule.kind for rule in _RULES)
_NAME_OF_RULE = build_lookup(TERM_NAMES.values())
_SOURCE_LABELS = build_lookup(source.label for source in EnergySource)


class TermTabulator:
    """Watches a trading calculation, and builds a table of each day's terms.

    Several threads may use it at once, each for its own trading dates.
    """

    def __init__(self, labels: MarketLabels) -> None:
        self._labels = labels
        self._frames_by_day: dict[date, list[pl.DataFrame]] = defaultdict(list)

    def record_term(self, day: TradingDay, part: DayPart, term: AnyTerm) -> None:
        """Keep a term's items that fall on the wanted participants, as indexes and millionths."""
        if term.rule.kind not in TRADING_KINDS:
            return
        items = term.list_items(self._labels.is_wanted[part.layout.owner])
        if not len(items.row):
            return
        no_party = np.full(len(items.row), NOBODY)
        columns = {
            "slot": np.array(part.intervals.slots)[items.row],
            "owner": part.layout.owner[items.resource],
            "resource": items.resource,
            "rule": np.full(len(items.row), _RULES.index(term.rule)),
            "seller": items.contracts.seller if items.contracts else no_party,
            "buyer": items.contracts.buyer if items.contracts else no_party,
        }
        indexes = {name: column.astype(np.int32) for name, column in columns.items()}
        figures = {"mwh": pl.Series(items.mwh), "price": to_wide_integers(items.price)}
        self._frames_by_day[day.day].append(pl.DataFrame({**indexes, **figures}))

    def tabulate_day(self, day: TradingDay) -> pl.DataFrame | None:
        """Return a finished day's rows with the columns of TERM_SCHEMA, or None if it has none."""
        frames = self._frames_by_day.pop(day.day, None)
        if not frames:
            return None
        rows = pl.concat(frames).filter(pl.col("mwh") != 0)
        # This sorts by time, owner and resource. One key is four times as fast as three.
        slot_and_owner = pl.col("slot").cast(pl.Int64) * len(day.registry.owners) + pl.col("owner")
        rows = rows.sort(slot_and_owner * day.width + pl.col("resource"), maintain_order=True)
        # The product is taken in integers, because Polars would round a product of decimals.
        amount = rows["mwh"].cast(pl.Int128) * rows["price"]
        columns = {
            **self._labels.identify(day.day, rows),
            "kind": _KIND_OF_RULE.gather(rows["rule"]),
            "term": _NAME_OF_RULE.gather(rows["rule"]),
            "seller": self._labels.resources.gather(rows["seller"]),
            "buyer": self._labels.resources.gather(rows["buyer"]),
            "mwh": to_decimals(rows["mwh"], FIGURE),
            "price": to_decimals(rows["price"], FIGURE),
            "amount": to_decimals(amount, PRODUCT),
            **_describe_sources(day, rows),
        }
        return pl.DataFrame(columns)


def _describe_sources(day: TradingDay, rows: pl.DataFrame) -> dict[str, pl.Series]:
    """Return the columns `estimated` and `energy_source`. A contract's quantity has no source."""
    sources = day.sources
    cells = (rows["slot"].to_numpy(), rows["resource"].to_numpy())
    is_reading = rows["seller"].to_numpy() == NOBODY
    source = np.where(is_reading, sources.least_reliable[cells].astype(np.int32), NOBODY)
    return {
        "estimated": pl.Series(is_reading & sources.is_estimated[cells]),
        "energy_source": _SOURCE_LABELS.gather(source),
    }
