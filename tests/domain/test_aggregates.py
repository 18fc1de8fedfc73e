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
BROKEN = {
    "has a surplus but no statement yet": (RetentionPool, surplus(JAN), surplus(FEB)),
    "but 2025-02 is next": (RetentionPool, *JANUARY, surplus(MAR)),
    "has a statement but no surplus": (RetentionPool, issued(JAN)),
    "opens at 9.00, not at 10.00": (
        RetentionPool,
        *JANUARY,
        surplus(FEB),
        issued(FEB, opening=9, closing=19),
    ),
    "its movements give 6.00": (RetentionPool, surplus(JAN), issued(JAN, distributed=4, closing=7)),
    "its movements give 21.00": (
        RetentionPool,
        *JANUARY,
        corrected(JAN),
        surplus(FEB),
        issued(FEB, opening=10, closing=20),
    ),
    "is corrected, but it is not final": (RetentionPool, surplus(JAN), corrected(JAN)),
    "on the statement of 2025-01 twice": (RebateAccount, posted("rebate", 1), posted("rebate", 1)),
    "2025-01 comes after 2025-02": (RebateAccount, posted("rebate", 1, FEB), posted("rebate", 1)),
    "is on the earlier statement": (RebateAccount, posted("rebate", 1, for_period=FEB)),
    "is not positive": (RebateAccount, posted("interest", -1)),
    "cannot be of kind energy": (RebateAccount, replace(posted("rebate", 1), kind="energy")),
    "the installments give 3.00, not 4.00": (InstallmentPlan, plan(4)),
    "the installments give 5.00, not 3.00": (InstallmentPlan, *BILLED, plan(3)),
    "is billed twice": (InstallmentPlan, *BILLED, posted("installment", -2)),
    "in 2025-02, not 1.00": (InstallmentPlan, *BILLED, posted("installment", -2, FEB)),
    "in 2025-03, not 0.00": (InstallmentPlan, *BILLED, posted("installment", -1, MAR)),
    "collection 2 is out of turn": (InstallmentPlan, *BILLED, collection(2, 1)),
    "2.01 is collected from A": (InstallmentPlan, *BILLED, collection(1, 2), collection(2, "0.01")),
    "-1.00 is collected from A": (InstallmentPlan, *BILLED, collection(1, -1)),
    "never changes": (BillingPeriod, StatementRecorded(statement()), posted("energy", 1)),
    "was not deferred": (Obligations, Deferral(JAN, [])),
    "deferred after its release": (
        Obligations,
        *(Deferral(JAN, [line("rebate", 1)] * n) for n in (1, 0, 1)),
    ),
    "redistribution 1 is out of turn": (Redistribution, redistributed(1, 5), redistributed(1, 5)),
    "the credits give 5.00, not 6.00": (Redistribution, redistributed(1, 6)),
    "request 1 is out of turn": (RunQueue, RunEnded(1, "done")),
}


@pytest.mark.parametrize("problem", BROKEN)
def test_an_event_that_breaks_an_invariant_is_refused_and_changes_nothing(problem):
    kind, *sound, broken = BROKEN[problem]
    aggregate = kind.restore("")
    for event in sound:
        aggregate.record(event)
    before = copy.deepcopy((aggregate.version, aggregate.state))
    with pytest.raises(BrokenInvariant, match=problem):
        aggregate.record(broken)
    assert (aggregate.version, aggregate.state) == before


UNBALANCED = {
    "the journal leaves 10.00 in the pool, not 9.00": statement(closing=9),
    "the rebates add up to 4.00, not to the 5.00 distributed": statement(
        line("rebate", 4), distributed=5, closing=6
    ),
    "the interest lines add up to 1.00, not to 2.00": statement(
        line("interest", 1), interest=2, closing=11
    ),
    "the trading lines leave 9.00, not the surplus of 10.00": statement(
        line("energy", -9), closing=10
    ),
    "the lines of claim K are out by 1.00": statement(
        line("installment", -1, claim="K"), closing=10
    ),
    "the lines of pass_on are out by -1.00": statement(line("pass_on", 1), closing=10),
    "A has 2 energy lines for 2025-01": statement(
        line("energy", -5), line("energy", -5), closing=10
    ),
}


@pytest.mark.parametrize("problem", UNBALANCED)
def test_the_journal_names_the_way_in_which_a_statement_does_not_balance(problem):
    assert list(journal.imbalances(UNBALANCED[problem])) == [problem]
