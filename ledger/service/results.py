"""The types from lower layers that the use cases take and return.

The edges import them from here, so that import-linter can forbid every direct import of the
code behind the service. Importing this module loads most of the product, so the commands
import it only for type checking.
"""

from ledger.audit.diff import Diff
from ledger.audit.explain import Explanation
from ledger.audit.explain_pairs import PairsExplained
from ledger.audit.explanation import Node
from ledger.audit.verify import Verification
from ledger.checks.gaps import Gap
from ledger.checks.report import CheckReport
from ledger.checks.summary import Summary
from ledger.exports.export import ExportFormat
from ledger.files.options import (
    Channel,
    DateOrder,
    Direction,
    ImportOptions,
    Mark,
    Times,
    TotalsRows,
    Unit,
)
from ledger.reports.accounts import AccountEntry, Installment, PoolPeriod
from ledger.reports.allocations import AllocationView, DocumentView, PairRow
from ledger.reports.bill import Bill
from ledger.reports.claims import ClaimDetail, ClaimSummary
from ledger.reports.outdated import Outdated
from ledger.reports.status import OpenRequest, Overdue, Status
from ledger.runner import RunOutcome

__all__ = [
    "AccountEntry",
    "AllocationView",
    "Bill",
    "Channel",
    "CheckReport",
    "ClaimDetail",
    "ClaimSummary",
    "DateOrder",
    "Diff",
    "Direction",
    "DocumentView",
    "Explanation",
    "ExportFormat",
    "Gap",
    "ImportOptions",
    "Installment",
    "Mark",
    "Node",
    "OpenRequest",
    "Outdated",
    "Overdue",
    "PairRow",
    "PairsExplained",
    "PoolPeriod",
    "RunOutcome",
    "Status",
    "Summary",
    "Times",
    "TotalsRows",
    "Unit",
    "Verification",
]
