"""Aggregates: they apply decisions and guard invariants, and do no settlement arithmetic.

Three hold the market's money, and four events move it:

    RetentionPool     SurplusComputed                    a period's Net Settlement Surplus enters the pool
    RebateAccount     InterestAccrued, RebateDeducted    a participant gets its share back, with interest
    InstallmentPlan   InstallmentBilled                  a customer is billed for a generator's compensation

The events are defined in `ledger.messages`, since they are also what the ledger publishes. The other modules keep
the records around them: periods and their runs, the queue of requests, reviews, what spans statements, payments,
end-users' credits and invoicing's documents.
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
