"""The topic under which each kind of event and snapshot is stored."""

from msgspec import Struct

from ledger.domain.acceptances import AcceptanceDecided, AcceptanceQueued
from ledger.domain.allocation import AllocationRecorded, RegisterState
from ledger.domain.approvals import ApprovalApplied, ApprovalQueued
from ledger.domain.billing_period import (
    FinalRunRecorded,
    PeriodAdjusted,
    PeriodState,
    PreliminaryRunRecorded,
    StatementRecorded,
)
from ledger.domain.installment_plan import PlanState
from ledger.domain.obligations import (
    ChargeBilled,
    ClaimsReviewed,
    Deferral,
    ObligationsState,
    StartedClaim,
)
from ledger.domain.rebate_account import AccountState
from ledger.domain.receivables import PaymentsApplied, ReceivablesState
from ledger.domain.redistribution import RedistributionState
from ledger.domain.retention_pool import PoolRestated, PoolState, StatementRedated
from ledger.domain.review import RunReviewed
from ledger.domain.run_queue import QueueState, RunEnded, RunHeld, RunRequested
from ledger.messages.origin import Refusal
from ledger.messages.outbound import PUBLISHED
from ledger.store.records import (
    Block,
    ConsumptionBlock,
    FactRecorded,
    HolidaysFixed,
    MergedBlocks,
    MessagesReceived,
    OperatorActed,
)

# These names are the store's format: a class may move or be renamed, but its topic never changes.
BODIES: dict[str, type[Struct]] = {
    **PUBLISHED,
    Refusal.TYPE: Refusal,
    "messages.received": MessagesReceived,
    "fact.recorded": FactRecorded,
    "rows.recorded": Block,
    "consumption.recorded": ConsumptionBlock,
    "holidays.fixed": HolidaysFixed,
    "operator.acted": OperatorActed,
    "run.requested": RunRequested,
    "run.held": RunHeld,
    "run.ended": RunEnded,
    "run.reviewed": RunReviewed,
    "acceptance.queued": AcceptanceQueued,
    "acceptance.decided": AcceptanceDecided,
    "approval.queued": ApprovalQueued,
    "approval.applied": ApprovalApplied,
    "period.previewed": PreliminaryRunRecorded,
    "period.finalised": FinalRunRecorded,
    "period.issued": StatementRecorded,
    "period.adjusted": PeriodAdjusted,
    "pool.restated": PoolRestated,
    "pool.redated": StatementRedated,
    "allocation.issued": AllocationRecorded,
    "claim.turn": StartedClaim,
    "claims.reviewed": ClaimsReviewed,
    "payments.applied": PaymentsApplied,
    "due.billed": ChargeBilled,
    "distribution.held": Deferral,
    "snapshot.rows": MergedBlocks,
    "snapshot.pool": PoolState,
    "snapshot.account": AccountState,
    "snapshot.plan": PlanState,
    "snapshot.period": PeriodState,
    "snapshot.allocation": RegisterState,
    "snapshot.receivables": ReceivablesState,
    "snapshot.runs": QueueState,
    "snapshot.obligations": ObligationsState,
    "snapshot.redistribution": RedistributionState,
}
TOPICS = {body: topic for topic, body in BODIES.items()}
