"""The demo: six final periods with an intervention, claims, corrections and an estimated meter."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date

import numpy as np
from msgspec import structs

from ledger.domain.review import finding_id
from ledger.messages import facts
from ledger.messages.facts import Fact, RunKind
from ledger.messages.inbound import Message
from ledger.messages.rows import DISPATCH, METER_DATA, Rows
from ledger.rules.calendar import Interval, last_day, shift, trading_dates
from ledger.rules.money import KWH_IN_MWH, MILLION, Money, Quantity
from ledger.sample.market import (
    SUPPLIER,
    Size,
    SyntheticMarket,
    rows_from_tables,
    simulate_corrections,
)
from ledger.sample.messages import Publisher

PERIODS = [f"2026-{month:02}" for month in range(1, 7)]
MISTAKE_IN = PERIODS[-1]  # a day of one meter is read again, and sent in kWh
ESTIMATED_IN = "2026-05"  # a week of one meter's data arrives only after the final run
_METER = "METER-05"
_METERED_LOAD = "LOAD-05"
_LATE_DATES = [date(2026, 5, day) for day in range(11, 18)]
LAST_DATE = date(2026, 7, 10)  # of its last final run
_FIVE_MINUTES_FROM = "2026-06"
_HOURLY_STEP = 12  # five-minute slots
_SIZE = Size(resources=18, participants=12, contracts=4)
_PRELIMINARY_DAY = 2  # of the month after a period
_FINAL_DAY = 10
# The hours that end from 13:00 to 21:00.
_BLACKOUT = Interval.at(date(2026, 2, 10), 0) + _HOURLY_STEP * np.arange(13, 22) - 1
_ISSUER = facts.IssuerDeclared(
    name="Sample Market Operator (fictional)",
    tin="000-000-000-00000",
    address="1 Example Avenue, Sample City",
    contact="billing@operator.example",
    payment_instructions="Pay to Example Bank, account 0000-0000-00, and quote the bill's number.",
)


def story() -> Iterator[list[Message]]:
    """Yield the demo's batches of messages, in the order in which they would arrive."""
    market = SyntheticMarket(_SIZE)
    publisher = Publisher()
    yield publisher.facts(
        [*_registrations(market), *_opening_facts(), *_tax_statuses(market), _ISSUER]
    )
    targets = np.full((len(_BLACKOUT), 1), 40 * MILLION)
    yield publisher.rows(rows_from_tables(DISPATCH, ["PLANT-02"], _BLACKOUT, target=targets))
    for period in PERIODS:
        yield from _period_messages(market, publisher, period)


def _period_messages(
    market: SyntheticMarket, publisher: Publisher, period: str
) -> Iterator[list[Message]]:
    """Yield one period's batches: its data, its preliminary run, corrections, and its final run."""
    step = 1 if period >= _FIVE_MINUTES_FROM else _HOURLY_STEP
    days = [market.day(day, step) for day in trading_dates(period)]
    tables = []
    for day, (readings, *other_rows) in zip(trading_dates(period), days, strict=True):
        other_readings, meter_data = _split_off_meter(readings)
        tables += [other_readings, *other_rows]
        if day not in _LATE_DATES:
            tables.append(meter_data)
    yield [message for rows in tables for message in publisher.rows(rows)]
    yield publisher.facts(
        [*_other_facts(period), _build_request(period, "preliminary", _PRELIMINARY_DAY)]
    )
    # Every period revises one load's readings on its tenth day. In MISTAKE_IN, the revision is sent
    # in kWh by mistake, so that the demo has a held run.
    corrected = _correct_first_load(days[9])
    yield publisher.rows(_in_kwh(corrected) if period == MISTAKE_IN else corrected, revision=1)
    if period == "2026-05":  # a meter of DU-01 is found to have read low on a day in March
        march_day = market.day(date(2026, 3, 17), _HOURLY_STEP)
        yield publisher.rows(_correct_first_load(march_day), revision=1)
        adjust = facts.SettlementRequested(
            period="2026-03", run="adjustment", date=date(2026, 6, 5)
        )
        yield publisher.facts([adjust])
    # ESTIMATED_IN is settled with estimates for a meter whose data arrives a period later.
    if period == shift(ESTIMATED_IN, 1):
        yield from _late_meter_messages(market, publisher)
    if period == ESTIMATED_IN:
        yield publisher.facts([_accept_estimate()])
    yield publisher.facts([_build_request(period, "final", _FINAL_DAY)])
    if period == MISTAKE_IN:  # the run is held for review, and goes ahead when this arrives
        yield publisher.rows(corrected, revision=2)


def _split_off_meter(readings: Rows) -> tuple[Rows, Rows]:
    """Return a day's readings without the one metered load's, and that load's as meter data."""
    is_metered = readings.key == readings.keys.index(_METERED_LOAD)
    withdrawal_kwh = -KWH_IN_MWH * readings.values["mwh"][is_metered]
    intervals = readings.interval[is_metered]
    meter_data = rows_from_tables(METER_DATA, [_METER], intervals, delivered_kwh=withdrawal_kwh)
    return readings.take(np.flatnonzero(~is_metered)), meter_data


def _accept_estimate() -> Fact:
    """Accept the finding about the meter that lacks a week, so that the final run goes ahead."""
    return facts.FindingAccepted(
        period=ESTIMATED_IN,
        finding=finding_id("estimated", [_METER, _METERED_LOAD]),
        by="Demo officer",
        reason="The meter's modem failed. Its data will be collected on site.",
    )


def _late_meter_messages(market: SyntheticMarket, publisher: Publisher) -> Iterator[list[Message]]:
    """Yield the week of meter data that a final run had to estimate, and then its adjustment."""
    for day in _LATE_DATES:
        readings, *_ = market.day(day, _HOURLY_STEP)
        _, meter_data = _split_off_meter(readings)
        yield publisher.rows(meter_data)
    adjust = facts.SettlementRequested(period=ESTIMATED_IN, run="adjustment", date=date(2026, 7, 3))
    yield publisher.facts([adjust])


def _correct_first_load(day: list[Rows]) -> Rows:
    """Return a day's readings of LOAD-01, corrected upward. Readings are a day's first table."""
    # Each interval has a row for each resource, and LOAD-01's is the second. The corrections start
    # at the second row, so a step of one interval's rows selects LOAD-01 in every interval.
    return simulate_corrections(day[0], every=_SIZE.resources)


def _in_kwh(readings: Rows) -> Rows:
    """Make the demo's mistake: write readings in kWh where MWh are expected."""
    return replace(readings, values={**readings.values, "mwh": 1000 * readings.values["mwh"]})


def _registrations(market: SyntheticMarket) -> Iterator[Fact]:
    """Yield the market's registrations, with a made-up TIN and address for each participant."""
    for number, fact in enumerate(market.registrations(), start=1):
        if isinstance(fact, facts.ParticipantRegistered):
            address = f"{number} Example Street, Sample City"
            yield structs.replace(fact, tin=f"000-000-{number:03}-00000", address=address)
        else:
            yield fact


def _tax_statuses(market: SyntheticMarket) -> Iterator[Fact]:
    """Declare tax statuses. One generator is renewable, and one utility serves an economic zone."""
    for name in (SUPPLIER, *dict.fromkeys(market.owners)):
        yield facts.TaxStatusDeclared(
            participant=name,
            withholding_agent=name != "DU-06",
            income_tax_holiday=name == "GEN-04",
            non_vatable=name == "GEN-04",
            zero_rated=name == "DU-05",
        )


def _build_request(period: str, run: RunKind, day: int) -> Fact:
    """Request a period's run, dated on a day of the following month."""
    return facts.SettlementRequested(
        period=period, run=run, date=last_day(shift(period, 1)).replace(day=day)
    )


def _opening_facts() -> list[Fact]:
    """Return the facts that open the demo: the pool, T-bill rates, the settings and a meter."""
    past = {shift(PERIODS[0], -n): Money.parse(f"{24 + n % 5}000000") for n in range(1, 13)}
    return [
        facts.PoolOpened(period=PERIODS[0], balance=Money.parse("1500000"), past_surplus=past),
        facts.TbillPublished(effective=date(2026, 1, 5), percent=Quantity.parse("4.75")),
        facts.TbillPublished(effective=date(2026, 4, 6), percent=Quantity.parse("4.5")),
        facts.SettingsChanged(
            from_period=shift(PERIODS[0], -12),
            interval_minutes=60,
            review="findings",
            allocation="pro_rata",
            correction_documents="credit_note",
            estimation="auto",
            strict_import=True,
        ),
        facts.SettingsChanged(from_period=_FIVE_MINUTES_FROM, interval_minutes=5),
        facts.MeterRegistered(meter=_METER, resource=_METERED_LOAD),
    ]


def _other_facts(period: str) -> list[Fact]:
    """Return the interventions, claims and payments that arrive before a period is settled."""
    first = Interval(int(_BLACKOUT[1]))
    last = Interval(int(_BLACKOUT[-1]))
    facts_by_period: dict[str, list[Fact]] = {
        "2026-02": [
            facts.InterventionDeclared(
                regions=["VISAYAS"],
                first_interval=first,
                last_interval=last,
                reference_nodes={"LUZON": "LOAD-01", "MINDANAO": "LOAD-03"},
            ),
            _approved_must_run_claim("C-01", "2026-01", date(2026, 2, 20), "2400000"),
        ],
        "2026-03": [
            facts.ClaimFiled(
                claim="C-02",
                claimant="GEN-02",
                category="intervention",
                period="2026-02",
                resources=["PLANT-02"],
                date=date(2026, 3, 16),
            ),
            facts.ClaimDocumented(claim="C-02", date=date(2026, 3, 18)),
            facts.ClaimDecided(
                claim="C-02",
                date=date(2026, 3, 24),
                approved=True,
                cost_per_mwh=Quantity.parse("9500"),
            ),
        ],
        "2026-04": [
            _approved_must_run_claim("C-03", "2026-03", date(2026, 4, 21), "900000"),
            facts.PaymentReceived(
                payment="P-01",
                participant="DU-01",
                date=date(2026, 4, 24),
                amount=Money.parse("100000"),
            ),
        ],
        "2026-06": [
            facts.ClaimFiled(
                claim="C-04",
                claimant="GEN-05",
                category="constrain_on",
                period="2026-05",
                resources=["PLANT-05"],
                date=date(2026, 6, 22),
            )
        ],
    }
    return facts_by_period.get(period, [])


def _approved_must_run_claim(claim: str, period: str, approved: date, amount: str) -> Fact:
    """Return a must-run claim of GEN-01 that was approved upstream, shared by three utilities."""
    return facts.CompensationApproved(
        claim=claim,
        claimant="GEN-01",
        category="must_run",
        period=period,
        date=approved,
        amount=Money.parse(amount),
        shares={
            name: Quantity.parse(weight)
            for name, weight in (("DU-01", "5"), ("DU-03", "2"), ("DU-04", "3"))
        },
    )
