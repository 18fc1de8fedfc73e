"""Each aggregate refuses an event that would break the books, and stays as it was."""

import copy
from datetime import date

import pytest
from msgspec.structs import replace

from ledger.domain import journal
from ledger.domain.billing_period import BillingPeriod, StatementRecorded
from ledger.domain.installment_plan import InstallmentPlan
from ledger.domain.obligations import Deferral, Obligations
from ledger.domain.rebate_account import RebateAccount
from ledger.domain.redistribution import Redistribution
from ledger.domain.retention_pool import RetentionPool
from ledger.domain.run_queue import RunEnded, RunQueue
from ledger.errors import BrokenInvariant
from ledger.messages import outbound
from ledger.messages.facts import SurplusComputed
from ledger.messages.statement import Line, PoolMovement, Statement
from ledger.rules.money import ZERO, Money
from tests.support import values_of

JAN, FEB, MAR = "2025-01", "2025-02", "2025-03"
m = Money.parse


def line(kind, amount, participant="A", for_period=JAN, **more):
    return Line(
        participant=participant,
        billed_to=participant,
        kind=kind,
        for_period=for_period,
        amount=m(amount),
        **more,
    )


def posted(kind, amount, period=JAN, **more):
    return outbound.line_event(line(kind, amount, **more), period)


def pool(opening=0, distributed=0, closing=0, corrections=0, interest=0):
    return PoolMovement(m(opening), m(corrections), ZERO, m(distributed), m(interest), m(closing))


def surplus(period):
    return SurplusComputed(period=period, amount=m(10), lrcc={})


def issued(period, **movement):
    return outbound.StatementIssued(period=period, pool=pool(**movement), lines=0, totals={})


def corrected(period):
    return outbound.SurplusCorrected(
        period=period, adjustment=1, amount=m(11), correction=m(1), lrcc={}
    )


def plan(amount):
    terms = {"claim": "K", "claimant": "G", "category": "must_run", "for_period": JAN}
    return outbound.PlanScheduled(
        period=JAN, amount=m(amount), installments={"A": [m(2), m(1)]}, **terms
    )


def collection(number, amount):
    return outbound.InstallmentCollected(
        claim="K", claimant="G", participant="A", collection=number, amount=m(amount)
    )


def redistributed(number, amount):
    lump = {"participant": "A", "received": date(2025, 1, 1), "rows": 1, "digest": ""}
    return outbound.LumpSumRedistributed(
        redistribution=number, amount=m(amount), credits={FEB: m(5)}, **lump
    )


def statement(*lines, **movement):
    return Statement(
        period=JAN, run="final", surplus=m(10), pool=pool(**movement), lines=list(lines)
    )


JANUARY = [surplus(JAN), issued(JAN, closing=10)]
BILLED = [plan(3), posted("installment", -2)]
REBATE = posted("rebate", 1)
DEFERRED = Deferral(JAN, [line("rebate", 1)])
RELEASED = Deferral(JAN, [])
# The code, some of its values, the aggregate, its valid events, and the event that it must reject.
BROKEN = [
    ("statement_missing", {"period": JAN}, RetentionPool, [surplus(JAN)], surplus(FEB)),
    ("surplus_out_of_order", {"expected": FEB}, RetentionPool, JANUARY, surplus(MAR)),
    ("surplus_missing", {"period": JAN}, RetentionPool, [], issued(JAN)),
    (
        "wrong_opening_balance",
        {"opening": "9.00", "expected": "10.00"},
        RetentionPool,
        [*JANUARY, surplus(FEB)],
        issued(FEB, opening=9, closing=19),
    ),
    (
        "wrong_closing_balance",
        {"closing": "7.00", "expected": "6.00"},
        RetentionPool,
        [surplus(JAN)],
        issued(JAN, distributed=4, closing=7),
    ),
    (
        "wrong_corrections",
        {"corrections": "0.00", "expected": "1.00"},
        RetentionPool,
        [*JANUARY, corrected(JAN), surplus(FEB)],
        issued(FEB, opening=10, closing=20),
    ),
    ("period_not_final", {"period": JAN}, RetentionPool, [surplus(JAN)], corrected(JAN)),
    ("line_posted_twice", {"period": JAN}, RebateAccount, [REBATE], REBATE),
    ("statement_out_of_order", {"latest": FEB}, RebateAccount, [posted("rebate", 1, FEB)], REBATE),
    ("line_for_later_period", {}, RebateAccount, [], posted("rebate", 1, for_period=FEB)),
    ("interest_not_positive", {"amount": "-1.00"}, RebateAccount, [], posted("interest", -1)),
    ("wrong_line_kind", {"kind": "energy"}, RebateAccount, [], replace(REBATE, kind="energy")),
    ("installments_do_not_add_up", {"total": "3.00"}, InstallmentPlan, [], plan(4)),
    ("installments_do_not_add_up", {"total": "5.00"}, InstallmentPlan, BILLED, plan(3)),
    ("line_posted_twice", {"period": JAN}, InstallmentPlan, BILLED, posted("installment", -2)),
    (
        "installment_not_as_scheduled",
        {"billed": "2.00", "expected": "1.00"},
        InstallmentPlan,
        BILLED,
        posted("installment", -2, FEB),
    ),
    (
        "installment_not_as_scheduled",
        {"billed": "1.00", "expected": "0.00"},
        InstallmentPlan,
        BILLED,
        posted("installment", -1, MAR),
    ),
    ("collection_out_of_order", {"expected": "1"}, InstallmentPlan, BILLED, collection(2, 1)),
    (
        "collected_outside_billed",
        {"collected": "2.01", "billed": "2.00"},
        InstallmentPlan,
        [*BILLED, collection(1, 2)],
        collection(2, "0.01"),
    ),
    (
        "collected_outside_billed",
        {"collected": "-1.00"},
        InstallmentPlan,
        BILLED,
        collection(1, -1),
    ),
    (
        "period_already_final",
        {},
        BillingPeriod,
        [StatementRecorded(statement())],
        posted("energy", 1),
    ),
    ("release_without_deferral", {"period": JAN}, Obligations, [], RELEASED),
    ("deferral_after_release", {"period": JAN}, Obligations, [DEFERRED, RELEASED], DEFERRED),
    (
        "redistribution_out_of_order",
        {"expected": "2"},
        Redistribution,
        [redistributed(1, 5)],
        redistributed(1, 5),
    ),
    ("credits_do_not_add_up", {"total": "5.00"}, Redistribution, [], redistributed(1, 6)),
    ("request_not_queued", {"receipt": "1"}, RunQueue, [], RunEnded(1, "done")),
]


@pytest.mark.parametrize("case", BROKEN, ids=lambda case: case[0])
def test_an_event_that_breaks_an_invariant_is_refused_and_changes_nothing(case):
    code, values, kind, valid_events, invalid_event = case
    aggregate = kind.restore("")
    for event in valid_events:
        aggregate.record(event)
    before = copy.deepcopy((aggregate.version, aggregate.state))
    with pytest.raises(BrokenInvariant) as error:
        aggregate.record(invalid_event)
    assert values_of(error, code).items() >= values.items()
    assert (aggregate.version, aggregate.state) == before


def test_a_rebate_account_keeps_deferred_amounts_apart_until_they_are_deducted():
    account = RebateAccount.restore("A")
    account.accrue_interest(JAN, line("interest", 2))
    account.defer(JAN, line("rebate", 30))
    assert (account.state.rebates, account.state.deferred) == (ZERO, {"2025-01 rebate": m(30)})
    account.deduct_rebate(FEB, line("rebate", 30))
    assert (account.state.rebates, account.state.interest) == (m(30), m(2))
    assert account.state.deferred == {}
    assert [event.body.TYPE for event in account.collect_events()] == [
        "wesm.interest.accrued",
        "wesm.rebate.deferred",
        "wesm.rebate.deducted",
    ]


def test_a_plan_bills_its_installments_and_knows_what_is_left():
    installments = InstallmentPlan.restore("K")
    installments.schedule(plan(3))
    installments.bill_installment(JAN, line("installment", -2, claim="K"))
    installments.collect(collection(1, "1.50"))
    assert installments.billed_so_far() == {"A": m(2)}
    assert installments.due(FEB) == {"A": m(1)}
    assert installments.state.collected == {"G": {"A": m("1.50")}}


def test_the_pool_takes_a_surplus_and_closes_its_period():
    retention = RetentionPool.restore("")
    retention.record_surplus(JAN, m(10), {}, None)
    retention.close_period(issued(JAN, distributed=4, closing=6))
    assert (retention.state.closed, retention.state.balance) == (JAN, m(6))


def test_a_draft_lists_its_events_and_changes_no_state():
    events = []
    account = RebateAccount.draft("A", events)
    account.deduct_rebate(JAN, line("rebate", 1))
    assert (events, account.state.rebates, account.version) == ([REBATE], ZERO, 0)


UNBALANCED = [
    ("pool_unbalanced", {"actual": "10.00", "expected": "9.00"}, statement(closing=9)),
    (
        "rebates_unbalanced",
        {"actual": "4.00", "expected": "5.00"},
        statement(line("rebate", 4), distributed=5, closing=6),
    ),
    (
        "interest_unbalanced",
        {"actual": "1.00", "expected": "2.00"},
        statement(line("interest", 1), interest=2, closing=11),
    ),
    (
        "trading_unbalanced",
        {"actual": "9.00", "expected": "10.00"},
        statement(line("energy", -9), closing=10),
    ),
    (
        "claim_unbalanced",
        {"actual": "-1.00", "expected": "0.00"},
        statement(line("installment", -1, claim="K"), closing=10),
    ),
    (
        "pass_on_unbalanced",
        {"actual": "1.00", "expected": "0.00"},
        statement(line("pass_on", 1), closing=10),
    ),
    (
        "duplicate_lines",
        {"participant": "A", "kind": "energy", "lines": 2},
        statement(line("energy", -5), line("energy", -5), closing=10),
    ),
]


@pytest.mark.parametrize(("code", "values", "unbalanced"), UNBALANCED)
def test_the_journal_names_the_way_in_which_a_statement_does_not_balance(code, values, unbalanced):
    (problem,) = journal.imbalances(unbalanced)
    assert (problem.code, problem.values) == (code, values)
