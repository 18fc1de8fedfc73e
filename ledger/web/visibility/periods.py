"""The overview, a period and its metering, as one viewer may see them.

The surplus and the pool are open to every token. Reasons, notices, findings and errata quote other
participants' figures, so only an auditor sees them.
"""

from dataclasses import dataclass, field
from datetime import date

from msgspec.structs import replace

from ledger.domain.review import Approval
from ledger.errors import Held
from ledger.service.results import CheckReport, OpenRequest
from ledger.service.views import findings, metering, periods, reviews
from ledger.service.views.corrections import RestatementView
from ledger.service.views.findings import FindingList
from ledger.service.views.metering import CoverageRow, MeteringView, MissingRange
from ledger.service.views.paging import Page, PageRequest
from ledger.service.views.periods import Overview, PeriodView
from ledger.service.views.reviews import ReviewView, RunAwaitingApproval
from ledger.web.reader import Reader

_HIDDEN_CONFLICT = "Some data conflicts. The ledger's operator needs to correct it."
# A period's page shows this many findings of each run. The page of findings has the rest.
_FIRST_FINDINGS = PageRequest(limit=10)


@dataclass
class CurrentData:
    """What a page shows of a period's current data.

    Attributes:
        findings: The first of the report's findings.
        problems: Why the data cannot be read, if it cannot.
        awaits_approval: Whether the checked result is the one that is held for review.
    """

    metering: MeteringView | None = None
    report: CheckReport | None = None
    findings: FindingList | None = None
    problems: list[str] = field(default_factory=list)
    awaits_approval: bool = False


def get_overview(reader: Reader) -> Overview:
    """Return the overview. A participant sees only its own overdue amounts, and no notices."""
    overview = periods.get_overview(reader.view)
    if reader.viewer.is_auditor:
        return overview
    own_id = reader.viewer.participant
    return replace(
        overview,
        held=[_hide_reasons(run) for run in overview.held],
        overdue=[amount for amount in overview.overdue if amount.participant == own_id],
        refused=None,
        notices=[],
        outdated=[],
        restatements=[_hide_details(restatement) for restatement in overview.restatements],
        awaiting_approval=[_hide_digest(run) for run in overview.awaiting_approval],
    )


def get_period(reader: Reader, period: str) -> PeriodView:
    """Return a period. A participant sees its own totals, and only the names of approvers."""
    details = periods.get_period(reader.view, period, reader.viewer.participant)
    if reader.viewer.is_auditor:
        return replace(details, outdated=periods.find_outdated(reader.view, period))
    return replace(
        details,
        held=[_hide_reasons(run) for run in details.held],
        awaiting_approval=[_hide_digest(run) for run in details.awaiting_approval],
        adjustments=[replace(adjustment, reason=None) for adjustment in details.adjustments],
        restatements=[_hide_details(restatement) for restatement in details.restatements],
        reviews=[_hide_findings(review) for review in details.reviews if review.approvals],
    )


def _hide_reasons(run: OpenRequest) -> OpenRequest:
    """Keep only the period, the kind and the state of a held run."""
    return OpenRequest(
        period=run.period, run=run.run, state=run.state, source="", id="", reasons=[]
    )


def _hide_digest(run: RunAwaitingApproval) -> RunAwaitingApproval:
    return replace(run, digest=None)


def _hide_details(restatement: RestatementView) -> RestatementView:
    """Remove a restatement's reason, and the differences that its errata quote."""
    errata = [replace(erratum, differences=[]) for erratum in restatement.errata]
    return replace(restatement, reason=None, errata=errata)


def _hide_findings(review: ReviewView) -> ReviewView:
    """Keep only the run, its state and the names of those who approved it."""
    approvals = [Approval(by=approval.by, reason=None, message="") for approval in review.approvals]
    return ReviewView(
        run=review.run,
        state=review.state,
        known=review.known,
        digest=None,
        findings=None,
        approvals=approvals,
    )


def list_first_findings(reader: Reader, review: ReviewView) -> FindingList | None:
    """Return a review's first findings, unless it has none that the viewer may see.

    Only a run that is posted or awaits approval gets charts, because the others start collapsed.
    """
    if not review.findings:
        return None
    is_expanded = review.state != "not_posted" and review.run != "preliminary"
    charted_at = review.position if is_expanded else None
    return findings.list_findings(
        reader.view, review.findings, _FIRST_FINDINGS, charted_at=charted_at
    )


def get_metering(reader: Reader, period: str, paging: PageRequest, search: str) -> MeteringView:
    """Return meter coverage. A participant sees its own rows, and not the market's daily totals."""
    coverage = metering.get_metering(
        reader.view,
        period,
        paging,
        search=search,
        include=lambda row: _can_see_row(reader, row, period),
    )
    return coverage if reader.viewer.is_auditor else replace(coverage, days=[])


def list_gaps(
    reader: Reader, period: str, paging: PageRequest, through: date | None
) -> Page[MissingRange]:
    """Return the missing ranges of meter data. A participant sees only its own and its members'."""
    ranges = metering.list_gaps(reader.view, period, through)
    visible = [found for found in ranges if reader.can_see(found.participant, period)]
    return paging.paginate(visible, reader.view.position)


def _can_see_row(reader: Reader, row: CoverageRow, period: str) -> bool:
    """Return whether the viewer may see everyone who owned a meter or resource in the period."""
    if reader.viewer.is_auditor:
        return True
    owners = metering.find_owners(reader.view, row, period)
    return bool(owners) and all(reader.can_see(owner, period) for owner in owners)


def should_run_checks(reader: Reader, period: str) -> bool:
    """Return whether a period's page runs the checks. A final period shows recorded findings."""
    is_open = period not in reader.view.final_periods
    return reader.viewer.is_auditor and is_open and not reader.view.is_mirror


def get_current_data(
    reader: Reader,
    period: str,
    paging: PageRequest,
    *,
    search: str = "",
    with_checks: bool,
    with_charts: bool = False,
) -> CurrentData:
    """Return a period's coverage and checks. Conflicting data is reported and not raised.

    `with_charts` also reads the history of the loads that the first findings are about.
    """
    current = CurrentData()
    try:
        if metering.has_readings(reader.view, period):
            current.metering = get_metering(reader, period, paging, search)
        if with_checks:
            reader.viewer.require_auditor()
            current.report = metering.check_period(reader.view, period)
            # A digest identifies a result, so a match means that this very result is held.
            held_digests = {run.digest for run in reviews.list_awaiting_approval(reader.view)}
            current.awaits_approval = current.report.digest in held_digests
            # The page shows a held result's findings with its review, and does not repeat them.
            is_charted = with_charts and not current.awaits_approval
            current.findings = findings.list_findings(
                reader.view,
                current.report.findings,
                _FIRST_FINDINGS,
                charted_at=reader.view.position if is_charted else None,
            )
    except Held as held:
        current.problems = held.reasons if reader.viewer.is_auditor else [_HIDDEN_CONFLICT]
    return current
