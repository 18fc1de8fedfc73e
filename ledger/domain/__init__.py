"""The aggregates. They record decisions and guard invariants, and do no settlement arithmetic.

Three aggregates hold the market's money. Each business action is a method that records an event:

    RetentionPool.record_surplus        SurplusComputed
    RebateAccount.accrue_interest       InterestAccrued
    RebateAccount.deduct_rebate         RebateDeducted
    InstallmentPlan.bill_installment    InstallmentBilled

These events are defined in `ledger.messages`, because the ledger also publishes them. The other
aggregates keep the records around them: periods and their runs, the queue of requests, obligations
that span statements, payments, end-users' credits and the documents for invoicing.
"""

from ledger.domain.installment_plan import InstallmentPlan
from ledger.domain.rebate_account import RebateAccount
from ledger.domain.retention_pool import RetentionPool
from ledger.messages.facts import SurplusComputed
from ledger.messages.outbound import InstallmentBilled, InterestAccrued, RebateDeducted

__all__ = [
    "InstallmentBilled",
    "InstallmentPlan",
    "InterestAccrued",
    "RebateAccount",
    "RebateDeducted",
    "RetentionPool",
    "SurplusComputed",
]
