"""Change detection finds an input that nobody has told it about."""

from dataclasses import fields, replace
from datetime import date

import pytest

from ledger.messages import codec
from ledger.messages import facts as kinds
from ledger.messages.facts import FACTS, Fact
from ledger.messages.origin import Origin
from ledger.messages.rows import PRICES, READINGS, ROW_KINDS
from ledger.rules.money import Money
from ledger.rules.settings import Settings
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts, fact_stream
from ledger.settlement.runs import changes, inputs
from ledger.settlement.trading import surplus
from ledger.settlement.trading.basis import row_kinds
from ledger.store import receipts
from ledger.store.blocks import row_stream
from ledger.store.records import FactRecorded

JANUARY, FEBRUARY = "2025-01-10T10:00", "2025-02-07T10:00"


class LevyDeclared(Fact, kw_only=True, frozen=True):
    """A kind of fact that a later release might add. It sets A's LRCC in one period."""

    TYPE, TOPIC, KEY = "wesm.levy.declared", "reference", ("period",)
    period: str
    amount: Money


class LevyFiledByPeriod(LevyDeclared, kw_only=True, frozen=True):
    STREAM_BY = "period"


def store_levy(log, levy):
    """Store the fact as intake would. The parser accepts only the released types."""
    stream = fact_stream(type(levy), levy.period if levy.STREAM_BY else "")
    with log.transaction():
        receipt = receipts.next_number(log)
        receipts.add(log, receipt, [("test", "levy", levy.TOPIC, 1, Origin("a test"))], {})
        log.add([(stream, FactRecorded(receipt, levy.TYPE, codec.encode(levy)))])


def outdated(story):
    return {item["period"]: item["changes"] for item in story.status()["outdated"]}


def settle_two_periods(story):
    story.open().plant()
    for period, at in (("2025-01", JANUARY), ("2025-02", FEBRUARY)):
        story.trade(at, g="10", a="-10")
        story.final(period, allow_gaps=True)


def add_to_lrcc(monkeypatch, find_amount):
    """Make the trading calculation give A the LRCC that `find_amount(facts, period)` returns."""
    calculate = surplus.surplus_from_intervals

    def calculate_with_new_input(market, period, *arguments):
        result = calculate(market, period, *arguments)
        amount = find_amount(market.facts, period)
        return replace(result, lrcc={"A": amount}) if amount else result

    monkeypatch.setattr(surplus, "surplus_from_intervals", calculate_with_new_input)


@pytest.mark.parametrize("kind", [LevyDeclared, LevyFiledByPeriod])
def test_a_new_kind_of_fact_is_found_in_the_period_that_it_changes(story, monkeypatch, kind):
    def find_levy(facts, period):
        levy = facts.one(kind, period)
        return levy.fact.amount if levy else None

    monkeypatch.setitem(FACTS, kind.TYPE, kind)
    add_to_lrcc(monkeypatch, find_levy)
    settle_two_periods(story)
    store_levy(story.log, kind(period="2025-02", amount=Money(500)))
    assert outdated(story) == {"2025-02": ["wesm.levy.declared messages"]}

    # The restatement must not reuse its own surplus to replay the final run, which had no levy.
    story.restate("2025-02")
    assert story.outcomes[-1].result.restated.errata == []
    assert outdated(story) == {}


def test_a_new_setting_that_reads_earlier_weeks_is_followed_to_those_weeks(story, monkeypatch):
    def count_january_commits(facts, period):
        if period == "2025-02" and facts.settings(period).dead_days == 9:
            stream = row_stream(READINGS, date(2025, 1, 10))
            return Money(facts.log.version(stream, facts.known.position))
        return None

    monkeypatch.setattr(inputs, "DECLARED_SETTINGS", inputs.DECLARED_SETTINGS - {"dead_days"})
    add_to_lrcc(monkeypatch, count_january_commits)
    settle_two_periods(story)
    story.send("settings.changed", from_period="2025-01", dead_days=9)
    assert outdated(story) == {"2025-02": ["settings"]}
    story.adjust("2025-02")
    story.rows("prices.published", JANUARY, 1, a={"price": "2100"})
    assert outdated(story) == {"2025-01": ["interval rows"]}
    story.rows("readings.recorded", JANUARY, 1, a={"mwh": "-9"})
    assert outdated(story)["2025-02"] == ["data from earlier weeks"]


def test_a_new_kind_of_row_counts_for_trading(monkeypatch):
    new_kind = object()
    monkeypatch.setitem(ROW_KINDS, "wesm.losses.recorded", new_kind)
    assert {new_kind, PRICES} <= set(row_kinds(allow_gaps=False))


def test_the_rows_of_claims_change_a_period_but_not_its_surplus(story):
    settle_two_periods(story)
    cutoff = Books(story.log).final_run("2025-02").known

    def since_the_final_run():
        return changes.ChangeDetector(Facts(story.log)).since(cutoff, "2025-02")

    story.rows("dispatch.recorded", JANUARY, g={"target": "5"})
    assert not since_the_final_run().may_have_changed()
    story.rows("dispatch.recorded", FEBRUARY, g={"target": "5"})
    assert since_the_final_run().may_have_changed()
    assert not since_the_final_run().surplus_may_differ("intervals", allow_gaps=True)


def test_routine_messages_cause_no_recalculation(story, monkeypatch):
    settle_two_periods(story)
    monkeypatch.setattr(changes, "Market", None)
    story.send("participant.registered", participant="NEW", role="du")
    story.send("tbill.published", effective="2025-03-01", percent="5")
    story.send("settings.changed", from_period="2025-01", review="findings")
    story.trade("2025-03-07T10:00", g="10", a="-10")
    story.rows("readings.recorded", JANUARY, 1, a={"mwh": "-9"})
    assert outdated(story) == {"2025-01": ["interval rows"]}


def test_a_new_participant_does_not_recalculate_the_periods_that_estimate(story, monkeypatch):
    story.send("settings.changed", from_period="2024-01", estimation="auto")
    story.open().plant().trade(JANUARY, g="10")
    story.final("2025-01", allow_gaps=True)
    monkeypatch.setattr(changes, "Market", None)
    story.send("participant.registered", participant="NEW", role="du")
    story.send("settings.changed", from_period="2025-01", review="findings")
    assert outdated(story) == {}


def test_every_released_input_is_declared_so_that_status_stays_quick():
    """A missing entry in `inputs` gives no wrong result, but makes `status` recalculate periods."""
    assert set(FACTS.values()) - set(inputs.FACT_SCOPES) == set()
    assert {field.name for field in fields(Settings)} - inputs.DECLARED_SETTINGS == set()


def test_the_trading_basis_has_been_checked_against_every_field_that_it_stands_for():
    """If this fails, make `TradingBasis` show the new field if it changes trading, then list it."""
    checked_fields = {
        kinds.ParticipantRegistered: "participant role name direct_member from_period tin address",
        kinds.ResourceRegistered: "resource participant region since until",
        kinds.MeterRegistered: "meter resource delivered since until multiplier backup_for",
        kinds.GeneratorsListed: "date generators",
        kinds.ResourcesObserved: "regions",
        kinds.InterventionDeclared: "first_interval last_interval regions resources"
        " reference_nodes",
        kinds.AdministeredPriceSupplied: "first_interval last_interval resource price",
    }
    for kind, scope in inputs.FACT_SCOPES.items():
        if scope.effect is inputs.Effect.TRADING_BASIS and kind is not kinds.SettingsChanged:
            assert set(kind.__struct_fields__) == {"revision", *checked_fields[kind].split()}
