"""The register of the documents from which members invoice each other."""

from msgspec import Struct

from ledger.domain.base import Aggregate
from ledger.domain.billing_period import Run
from ledger.domain.documents import Allocation


class AllocationRecorded(Struct, frozen=True):
    """A statement's documents were issued by its final run, or issued again by a correction."""

    run: Run
    allocation: Allocation


class RegisterState(Struct):
    # For each period, the version in the register's stream of each issue of its documents.
    serials: dict[str, list[int]] = {}
    # The version of the latest issue of any period.
    last: int = 0
    # The periods whose statements have a cumulative document, so that no others need to be read.
    cumulative_periods: list[str] = []


class AllocationRegister(Aggregate[RegisterState]):
    """Every issue of documents. Its single stream is also the outbox of `wesm.allocations`."""

    STREAM = "allocation"
    # The state is small and the events are large.
    SNAPSHOT_EVERY = 1

    @classmethod
    def blank(cls) -> RegisterState:
        return RegisterState()

    def issue_documents(self, run: Run, allocation: Allocation) -> None:
        self.record(AllocationRecorded(run, allocation))

    def apply(self, body: AllocationRecorded) -> None:
        """Check a new issue of a statement's documents, and give it the next serial number."""
        self.check_issue_is_next(body.allocation)
        self.check_parties_have_tax_status(body.allocation)
        self.state.last += 1
        self.state.serials.setdefault(body.allocation.period, []).append(self.state.last)
        period = body.allocation.period
        is_cumulative = any(document.cumulative for document in body.allocation.documents)
        if is_cumulative and period not in self.state.cumulative_periods:
            self.state.cumulative_periods.append(period)

    def check_issue_is_next(self, allocation: Allocation) -> None:
        """Verify that the issues of a period's documents are numbered 1, 2, 3 and so on."""
        expected = len(self.state.serials.get(allocation.period, [])) + 1
        if allocation.issue != expected:
            problem = f"issue {allocation.issue} of {allocation.period} should be issue {expected}"
            self.reject("issue_out_of_order", problem, issue=allocation.issue, expected=expected)

    def check_parties_have_tax_status(self, allocation: Allocation) -> None:
        """Verify that every seller and buyer has a status, so that their pairs can be taxed."""
        for document in allocation.documents:
            totals = document.totals_to_date(allocation.terms)
            without_status = {*totals.sales, *totals.purchases} - totals.terms.statuses.keys()
            if without_status:
                party = min(without_status)
                problem = f"{party} has no tax status in the documents of {allocation.period}"
                self.reject("party_without_tax_status", problem, participant=party)
