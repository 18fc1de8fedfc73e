"""The checks of estimated meters, and of main meters against their backups."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import date
from fractions import Fraction

from ledger.checks.context import CheckContext
from ledger.checks.figures.estimates import BackupComparison, MeterEstimate
from ledger.checks.figures.period import PeriodFigures
from ledger.checks.findings import DraftFinding, SourceRows
from ledger.checks.formatting import format_dates, format_millionths, format_number
from ledger.diagnostics import Diagnostic
from ledger.messages.rows import METER_DATA
from ledger.rules.estimation import EnergySource
from ledger.rules.money import Quantity, pesos


def check_nothing_is_estimated(
    context: CheckContext, figures: PeriodFigures
) -> Iterator[DraftFinding]:
    """Report each meter, and each resource without meters, for which the run made an estimate.

    The amount at stake is the whole value of the estimated energy.
    """
    by_meter: dict[tuple[str, str | None], list[tuple[date, MeterEstimate]]] = defaultdict(list)
    for day in figures.days:
        for estimate in day.estimates:
            by_meter[estimate.resource, estimate.meter].append((day.date, estimate))
    for dated_estimates in by_meter.values():
        yield _describe_estimates(context.period, dated_estimates)


def _describe_estimates(
    period: str, dated_estimates: list[tuple[date, MeterEstimate]]
) -> DraftFinding:
    """Make the finding for all of one meter's estimates, with the energy from each method."""
    dates = sorted({day for day, _ in dated_estimates})
    estimates = [estimate for _, estimate in dated_estimates]
    by_method: Counter[EnergySource] = Counter()
    for estimate in estimates:
        by_method[estimate.method] += estimate.mwh
    resource = estimates[0].resource
    meter = estimates[0].meter
    subject = f"meter {meter} of {resource}" if meter else resource
    methods = ", ".join(
        f"{method.label} {format_millionths(mwh)} MWh" for method, mwh in sorted(by_method.items())
    )
    diagnostic = Diagnostic(
        "estimated_energy",
        f"the energy of {subject} is estimated {format_dates(dates)}",
        f"Its data is missing. The estimates by method are: {methods}.",
        f"ask for the data that `wesm-ledger gaps {period}` lists; if it arrives after the final "
        "run, an adjustment bills the difference",
        {f"{method.label}_mwh": str(Quantity(mwh)) for method, mwh in by_method.items()},
    )
    subjects = [meter, resource] if meter else [resource]
    value = pesos(sum(estimate.value for estimate in estimates))
    return DraftFinding(diagnostic, subjects, dates, value)


def check_backups_agree(context: CheckContext, figures: PeriodFigures) -> Iterator[DraftFinding]:
    """Verify that each main meter is within `backup_difference_percent` of its backup every day.

    A larger difference means that one of the two is faulty, or has a wrong multiplier or direction.
    """
    limit = context.limits.backup_difference_percent.exact
    by_pair: dict[tuple[str, str, int], list[tuple[int, BackupComparison]]] = defaultdict(list)
    for day_number, day in enumerate(figures.days):
        for comparison in day.backups:
            if 100 * comparison.difference > limit * comparison.mwh:
                pair = (comparison.meter, comparison.backup, comparison.resource)
                by_pair[pair].append((day_number, comparison))
    for (meter, backup, resource), days in by_pair.items():
        difference_by_day: Counter[int] = Counter()
        for day_number, comparison in days:
            difference_by_day[day_number] += comparison.difference
        difference = difference_by_day.total()
        percent = Fraction(100 * difference, sum(comparison.mwh for _, comparison in days))
        dates = figures.dates_of(difference_by_day)
        diagnostic = Diagnostic(
            "backup_differs",
            f"meter {meter} differs from its backup {backup} {format_dates(dates)}",
            f"The difference is {format_millionths(difference)} MWh, or {format_number(percent)} % "
            f"of their energy, and the limit is {format_number(limit)} %. The run uses {meter}.",
            "check both meters' `multiplier` and `delivered`; revise the registration or the rows "
            "that are wrong",
            {"difference_mwh": str(Quantity(difference))},
        )
        yield DraftFinding(
            diagnostic,
            subjects=[meter, backup, figures.registry.resources[resource]],
            dates=dates,
            pesos=figures.value_at_node(resource, difference_by_day),
            sources=SourceRows(METER_DATA, [meter, backup]),
        )
