"""Prints the report of `check`: totals, gaps and findings."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

from ledger.cli.options import Format
from ledger.cli.terminal import (
    print_diagnostic,
    print_heading,
    print_json,
    print_notice,
    print_rows,
    print_table,
    print_text,
)
from ledger.diagnostics import as_diagnostic, plural
from ledger.domain.review import Finding
from ledger.rules.money import Fixed, Money

if TYPE_CHECKING:
    from ledger.service.results import CheckReport, Gap, Summary

_FINDING_COLUMNS = (
    "check",
    "period",
    "subjects",
    "first_date",
    "last_date",
    "pesos",
    "message",
    "remedy",
    "messages",
    "id",
    "accepted",
)
_TOTAL_LABELS = {
    "injection_mwh": "injected (MWh)",
    "withdrawal_mwh": "withdrawn (MWh)",
    "loss_mwh": "losses (MWh)",
    "loss_percent": "losses (%)",
    "load_weighted_price": "load-weighted price (PHP/MWh)",
    "surplus": "surplus (PHP)",
    "lrcc": "LRCC (PHP)",
}
_MAX_FINDINGS_PER_CHECK = 10
_MAX_GAP_ROWS = 200
_MAX_RESOURCES_PER_GAP = 3


def print_check(report: "CheckReport", output: Format) -> None:
    """Print a check report, and end with the counts of new and accepted findings."""
    if output is Format.json:
        print_json(report)
    elif output is Format.csv:
        print_rows(report.findings, _FINDING_COLUMNS, output)
    else:
        print_check_report(report)
    if output is not Format.table:
        for reason in report.diagnostics:
            print_diagnostic(reason, "held")
    if report.held:
        print_notice(f"The {report.run} run of {report.period} would be held.")
    elif report.awaits_approval:
        print_notice(f"The {report.run} run of {report.period} would wait for approval.")
    if output is Format.table:
        print(_count_findings(report))
    elif report.findings:
        print_notice(_count_findings(report))


def _count_findings(report: "CheckReport") -> str:
    """Return a line such as "2 new findings, 1 accepted."."""
    return f"{plural(report.new_findings, 'new finding')}, {report.accepted_findings:,} accepted."


def print_check_report(report: "CheckReport") -> None:
    """Print a whole check report for a person to read."""
    title = f"Check of {report.period}: {report.run} run, dated {report.date}"
    if report.issue_date != report.date:
        title += f", to be issued on {report.issue_date}"
    _print_totals(report.summary, title)
    _print_regions_and_changes(report.summary)
    if report.gaps:
        _print_gaps(report.gaps)
    if report.notes:
        print_heading("\nNotes that the statement would have")
        for note in report.notes:
            print_text(as_diagnostic(note).render("note"))
    if report.held:
        print_heading("\nThe run would be held")
        for reason in report.diagnostics:
            print_text(reason.render("held"))
    print_heading("\nFindings" if report.findings else "\nNo findings.")
    for finding in sorted(report.findings, key=lambda finding: finding.accepted):
        print_text(_render_finding(finding))
    _print_review_state(report)


def _render_finding(finding: Finding) -> str:
    """Return a finding's text for a terminal. An accepted finding is shown as a note."""
    return finding.as_diagnostic().render("note" if finding.accepted else "finding")


def print_findings(findings: Sequence[Finding], write: Callable[[str], None] = print_text) -> None:
    """Print the first few findings of each check, and count the rest."""
    counts: Counter[str] = Counter()
    for finding in findings:
        counts[finding.check] += 1
        if counts[finding.check] <= _MAX_FINDINGS_PER_CHECK:
            write(_render_finding(finding))
    for check, count in counts.items():
        if count > _MAX_FINDINGS_PER_CHECK:
            omitted = plural(count - _MAX_FINDINGS_PER_CHECK, "more finding")
            write(f"{omitted} of {check}: `wesm-ledger check PERIOD` lists them all.")


def _print_review_state(report: "CheckReport") -> None:
    """Print the result's digest, who has approved it, and how to release the run."""
    if report.digest:
        print(f"\nDigest: {report.digest}")
    for approval in report.approvals:
        reason = f": {approval.reason}" if approval.reason else ""
        print_text(f"Approved by {approval.by}{reason}")
    flags = " --keep-date" if report.keep_date else ""
    if report.new_findings and report.review == "findings":
        command = f"wesm-ledger accept {report.period} ID --by NAME --reason TEXT"
        print(f"To accept a finding: {command}{flags}")
    if report.awaits_approval and report.digest:
        command = f"wesm-ledger approve {report.period} --by NAME --digest {report.digest}"
        print(f"To approve this result: {command}{flags}")
    elif report.review == "none" and report.new_findings:
        print(
            "Review is off, so these findings would not hold the run."
            " The setting `review` turns it on."
        )


def _round_figures(cells: Iterable[object]) -> list[object]:
    """Round the figures in a table's row to two decimals, and leave the other cells as they are."""
    return [Money.rounded(cell.exact) if isinstance(cell, Fixed) else cell for cell in cells]


def _print_totals(summary: "Summary", title: str) -> None:
    """Print the period's totals beside the previous period's, omitting those that are unknown."""
    periods = [summary.totals]
    if summary.previous:
        periods.append(summary.previous)
    rows = []
    for field, label in _TOTAL_LABELS.items():
        figures = [getattr(totals, field) for totals in periods]
        if any(figure is not None for figure in figures):
            rows.append(_round_figures([label, *figures]))
    print_table(["", *(totals.period for totals in periods)], rows, title)


def _print_regions_and_changes(summary: "Summary") -> None:
    """Print each region's totals, and the largest changes since the previous period."""
    if summary.regions:
        regions = [
            _round_figures([row.region, row.injection_mwh, row.withdrawal_mwh, row.mean_price])
            for row in summary.regions
        ]
        print()
        print_table(["region", "injected (MWh)", "withdrawn (MWh)", "mean price"], regions)
    if summary.changes:
        changes = [
            _round_figures([change.name, change.previous_mw, change.mw, change.change_mw])
            for change in summary.changes
        ]
        title = "Largest changes (mean MW; loads are negative)"
        print()
        print_table(["", "last period", "this period", "change"], changes, title)


def _print_gaps(gaps: "Sequence[Gap]") -> None:
    """Print the ranges of missing intervals. Resources that miss the same range share a row."""
    resources_by_range: dict[tuple[object, ...], list[str]] = defaultdict(list)
    for gap in sorted(gaps, key=lambda gap: (gap.first_interval, gap.resource)):
        missing_range = (gap.first_interval, gap.last_interval, gap.intervals, gap.has)
        resources_by_range[missing_range].append(gap.resource)
    rows = [
        [_abbreviate_resources(resources), *missing_range]
        for missing_range, resources in resources_by_range.items()
    ]
    columns = ["resource", "first interval", "last interval", "intervals", "data present"]
    print()
    print_table(columns, rows[:_MAX_GAP_ROWS], "Gaps")
    most_resources = max(len(resources) for resources in resources_by_range.values())
    if len(rows) > _MAX_GAP_ROWS or most_resources > _MAX_RESOURCES_PER_GAP:
        print(f"Add --format json to list all {len(gaps):,} gaps by resource.")


def _abbreviate_resources(resources: Sequence[str]) -> str:
    """Return the first few ids, followed by a count of the rest."""
    text = ", ".join(resources[:_MAX_RESOURCES_PER_GAP])
    omitted = len(resources) - _MAX_RESOURCES_PER_GAP
    return f"{text} and {omitted:,} more" if omitted > 0 else text
