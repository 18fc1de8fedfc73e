"""Tabulates the meter rows that applied on a trading date, with the energy that each gave."""

import numpy as np
import polars as pl

from ledger.audit.detail_labels import FIGURE, MANILA_TIME, MarketLabels, to_decimals
from ledger.rules.arrays import Ints
from ledger.rules.calendar import SLOT_MINUTES, SLOTS
from ledger.rules.money import MILLION
from ledger.settlement.facts.registration_periods import NOBODY
from ledger.settlement.trading.meter_history import MeterSlots
from ledger.settlement.trading.trading_day import TradingDay

METER_SCHEMA = pl.Schema(
    {
        "participant": pl.String(),
        "billed_to": pl.String(),
        "resource": pl.String(),
        "interval_end": MANILA_TIME,
        "meter": pl.String(),
        "minutes": pl.Int64(),
        "delivered_kwh": FIGURE,
        "received_kwh": FIGURE,
        "multiplier": FIGURE,
        "mwh": FIGURE,
        "estimated": pl.Boolean(),
        "use": pl.String(),
    }
)
_FIGURE_COLUMNS = ("delivered_kwh", "received_kwh", "multiplier", "mwh")


def tabulate_meter_rows(labels: MarketLabels, day: TradingDay) -> pl.DataFrame | None:
    """Return the meter rows that apply on a day as a METER_SCHEMA table, or None if it has none.

    A row's `mwh` is the sum of its five-minute parts that apply. That is less than the whole row if
    a revision replaces some parts, or if the meter or its resource changes hands within the row.
    """
    if day.is_empty or not day.readings.meters.grid:
        return None
    cells = _list_registered_cells(day)
    owner_of_cell = _build_owner_table(day)[cells.slot, cells.resource]
    has_wanted_owner = labels.is_wanted[owner_of_cell]
    parts = _read_parts(day, cells.take(has_wanted_owner))
    parts = parts.with_columns(owner=owner_of_cell[has_wanted_owner])
    # The parts of one meter row agree in every column except `mwh`.
    rows = parts.group_by(pl.exclude("mwh")).agg(pl.sum("mwh"))
    rows = rows.sort("slot", "owner", "resource", "meter", "minutes", "use", "multiplier", "mwh")
    return rows.with_columns(
        **labels.identify(day.day, rows),
        **{name: to_decimals(rows[name], FIGURE) for name in _FIGURE_COLUMNS},
        meter=labels.meters.gather(rows["meter"]),
    ).select(METER_SCHEMA.names())


def _list_registered_cells(day: TradingDay) -> MeterSlots:
    """List each meter and five-minute slot in which the meter has both data and a resource."""
    meters = day.readings.meters
    # The grid's first `meters.registered` columns are the meters that have a registration.
    slot, meter = np.nonzero(meters.grid.present[:, : meters.registered])
    cells = MeterSlots(slot, meters.assignments.registered_resource(slot, meter), meter)
    return cells.take(cells.resource != NOBODY)


def _build_owner_table(day: TradingDay) -> Ints:
    """Return a (SLOTS, resources) table of the owner in each five-minute slot."""
    owners = np.full((SLOTS, day.width), NOBODY)
    for last_slots, layout in day.registry.layouts(day.day, day.step):
        first_slot = last_slots[0] - day.step + 1
        owners[first_slot : last_slots[-1] + 1] = layout.owner
    return owners


def _read_parts(day: TradingDay, cells: MeterSlots) -> pl.DataFrame:
    """Return each five-minute cell's injection as `mwh`, beside the fields of its whole row.

    `slot` is the last slot of that row. Figures are in millionths.
    """
    meters = day.readings.meters

    def read(field: str) -> Ints:
        return meters.grid[field][cells.slot, cells.meter]

    minutes = read("minutes").astype(np.int64)
    multiplier = read("multiplier") if meters.grid.has_multipliers else MILLION
    is_backup = meters.assignments.resource(cells.slot, cells.meter) == NOBODY
    is_settled = day.settled_from_meters[cells.slot, cells.resource]
    use = pl.when(pl.Series(is_backup)).then(pl.lit("backup"))
    columns = {
        "slot": read("slot"),
        "resource": cells.resource,
        "meter": cells.meter,
        "minutes": np.where(minutes == 0, day.step * SLOT_MINUTES, minutes),
        "delivered_kwh": read("delivered_kwh"),
        "received_kwh": read("received_kwh"),
        "multiplier": np.broadcast_to(multiplier, len(minutes)),
        "mwh": read("mwh") * meters.assignments.sign(cells.slot, cells.meter),
        "estimated": read("estimated") != 0,
    }
    return pl.DataFrame(columns).with_columns(
        use=use.when(pl.Series(is_settled)).then(pl.lit("settled")).otherwise(pl.lit("unused"))
    )
