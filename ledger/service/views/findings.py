"""Queries that select a page of findings, and read the daily energy of the loads on that page."""

from collections import Counter
from dataclasses import dataclass

from ledger.checks.load_history import LoadHistory as LoadHistory
from ledger.checks.load_history import read_load_histories
from ledger.domain.billing_period import Cutoff
from ledger.domain.review import Finding
from ledger.errors import Held
from ledger.rules.money import ZERO
from ledger.service.views.cache import calculate_once
from ledger.service.views.paging import Page, PageRequest
from ledger.service.views.view import LedgerView

# Two are enough for a swap, a contract, or a meter and its resource.
_MAX_CHARTS_PER_FINDING = 2


@dataclass(frozen=True)
class FindingFilter:
    """Keeps one check's findings whose id or subjects contain a text. Empty values keep all."""

    check: str = ""
    search: str = ""

    def keeps(self, finding: Finding) -> bool:
        if self.check and finding.check != self.check:
            return False
        search = self.search.casefold()
        return any(search in name.casefold() for name in (finding.id, *finding.subjects))


@dataclass(frozen=True)
class FindingList:
    """One page of a run's findings. The counts are of all its findings, whatever the filter.

    Attributes:
        histories: By finding id, the daily energy of the resources and meters that it is about.
    """

    page: Page[Finding]
    new_count: int
    accepted_count: int
    count_by_check: dict[str, int]
    histories: dict[str, list[LoadHistory]]


def list_findings(
    view: LedgerView,
    findings: list[Finding],
    paging: PageRequest,
    *,
    charted_at: int | None,
    only: FindingFilter | None = None,
) -> FindingList:
    """Return a page of one period's findings: the new ones first, by their amounts at stake.

    `charted_at` is the log position whose data the charts show. With None, no history is read.
    """
    kept = [finding for finding in findings if only is None or only.keeps(finding)]
    kept.sort(key=lambda finding: (finding.accepted, -(finding.pesos or ZERO)))
    page = paging.paginate(kept, view.position)
    accepted_count = sum(finding.accepted for finding in findings)
    return FindingList(
        page=page,
        new_count=len(findings) - accepted_count,
        accepted_count=accepted_count,
        count_by_check=dict(Counter(finding.check for finding in findings)),
        histories={} if charted_at is None else _read_histories(view, page.items, charted_at),
    )


def _read_histories(
    view: LedgerView, findings: list[Finding], position: int
) -> dict[str, list[LoadHistory]]:
    """Return, by finding id, the daily energy of each finding's first resources and meters."""
    names = sorted(
        {name for finding in findings for name in finding.subjects[:_MAX_CHARTS_PER_FINDING]}
    )
    if not names:
        return {}
    period = findings[0].period

    def read_histories() -> dict[str, LoadHistory]:
        try:
            return read_load_histories(view.facts.at(Cutoff(position)), period, names)
        except Held:
            # Registrations conflict. The findings can still be read without their charts.
            return {}

    by_name = calculate_once(view.log, position, ("histories", period, *names), read_histories)
    return {
        finding.id: [
            by_name[name] for name in finding.subjects[:_MAX_CHARTS_PER_FINDING] if name in by_name
        ]
        for finding in findings
    }
