"""One load's daily energy in a period and in the year before it, for a chart."""

from datetime import date
from itertools import dropwhile

from msgspec import Struct

from ledger.checks.figures.energy import MILLIONTHS_PER_KWH, UNKNOWN
from ledger.checks.figures.history import EnergyHistory
from ledger.messages.rows import METER_DATA, READINGS
from ledger.rules.arrays import Ints
from ledger.rules.calendar import trading_dates
from ledger.rules.money import Quantity
from ledger.rules.retention import preceding_periods
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.market import Market


class LoadDay(Struct, frozen=True):
    """A day's energy to the kWh. Both figures are None if under half of the day has readings."""

    date: date
    injection_mwh: Quantity | None
    withdrawal_mwh: Quantity | None


class LoadHistory(Struct, frozen=True):
    """A resource's or meter's `days` in a period, and up to a year of `history` before them."""

    name: str
    history: list[LoadDay]
    days: list[LoadDay]


def read_load_histories(facts: Facts, period: str, names: list[str]) -> dict[str, LoadHistory]:
    """Return the daily energy that the checks compare, for some resources or meters.

    A name that is neither, such as a participant among a finding's subjects, is left out. Asking
    for many names at once takes no longer than asking for one.
    """
    market = Market(facts)
    history = EnergyHistory(market)
    history.load_records(period)
    resources = [name for name in names if name in market.registry.column]
    meters = [name for name in names if name in market.registry.meters.column]
    past_periods = preceding_periods(period)
    histories = {}
    # A resource comes last, and so wins if a meter has the same name.
    for kind, chosen in ((METER_DATA, meters), (READINGS, resources)):
        if not chosen:
            continue
        tables = {
            covered: history.daily_kwh(covered, kind, chosen) for covered in [*past_periods, period]
        }
        for column, name in enumerate(chosen):
            past = [
                day
                for past_period in past_periods
                for day in _list_days(past_period, tables[past_period][:, :, column])
            ]
            since_first_reading = list(dropwhile(lambda day: day.withdrawal_mwh is None, past))
            days = _list_days(period, tables[period][:, :, column])
            histories[name] = LoadHistory(name, since_first_reading, days)
    return histories


def _list_days(period: str, daily_kwh: Ints) -> list[LoadDay]:
    """Return a period's days from an array of two rows: the injection and the withdrawal in kWh."""
    injection, withdrawal = daily_kwh.tolist()
    return [
        LoadDay(day, _to_mwh(injected), _to_mwh(withdrawn))
        for day, injected, withdrawn in zip(
            trading_dates(period), injection, withdrawal, strict=True
        )
    ]


def _to_mwh(kwh: int) -> Quantity | None:
    return None if kwh == UNKNOWN else Quantity(kwh * MILLIONTHS_PER_KWH)
