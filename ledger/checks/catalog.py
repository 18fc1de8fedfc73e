"""The list of checks. To add one, write a function that yields draft findings, and name it here.

The names are part of the public interface, and of every finding's id.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping

from ledger.checks import (
    balance,
    contracts,
    estimates,
    gaps,
    load_sizes,
    market_size,
    meters,
    pool,
    prices,
    rebates,
    row_lengths,
    statement,
    unused_data,
)
from ledger.checks.context import CheckContext
from ledger.checks.figures.loads import Loads
from ledger.checks.figures.period import PeriodFigures
from ledger.checks.findings import DraftFinding, complete_findings
from ledger.diagnostics import Diagnostic
from ledger.domain.review import Finding
from ledger.errors import Held

Check = Callable[[CheckContext], Iterable[DraftFinding]]


def on_intervals(check: Callable[[CheckContext, PeriodFigures], Iterable[DraftFinding]]) -> Check:
    """Adapt a check of interval data. It is skipped if the surplus comes from upstream."""

    def check_if_there_are_figures(context: CheckContext) -> Iterator[DraftFinding]:
        if context.figures:
            yield from check(context, context.figures)

    return check_if_there_are_figures


def on_loads(check: Callable[[CheckContext, Loads], Iterable[DraftFinding]]) -> Check:
    """Adapt a check of single loads, so that it looks at the meters and then at the resources.

    A resource is not reported again if a finding about one of its meters already names it.
    """

    def check_meters_then_resources(context: CheckContext) -> Iterator[DraftFinding]:
        named: set[str] = set()
        for loads in context.loads:
            drafts = [
                draft for draft in check(context, loads) if not named.issuperset(draft.subjects)
            ]
            named.update(subject for draft in drafts for subject in draft.subjects)
            yield from drafts

    return check_meters_then_resources


DATE_CHECKS: dict[str, Check] = {
    "date_ahead": statement.check_date_is_not_ahead,
    "date_order": statement.check_date_follows_last_statement,
    "date_late": statement.check_date_incurs_no_late_interest,
}
CHECKS: dict[str, Check] = {
    "empty": pool.check_period_is_not_empty,
    "market_size": on_intervals(market_size.check_market_size),
    "resource_size": on_intervals(market_size.check_resource_sizes),
    "balance": on_intervals(balance.check_market_balance),
    "region_balance": on_intervals(balance.check_region_balances),
    "meter_sign": on_loads(meters.check_signs_are_unchanged),
    "load_injects": on_loads(meters.check_new_loads_withdraw),
    "meter_size": on_loads(load_sizes.check_load_sizes),
    "meter_dead": on_loads(load_sizes.check_loads_do_not_read_zero),
    "meter_stuck": on_loads(meters.check_meters_are_not_stuck),
    "meter_twice": on_loads(meters.check_meters_are_counted_once),
    "meters_swapped": on_loads(load_sizes.check_loads_are_not_swapped),
    "reading_length": on_intervals(row_lengths.check_reading_lengths),
    "gaps": on_intervals(gaps.check_data_is_complete),
    "estimated": on_intervals(estimates.check_nothing_is_estimated),
    "meter_backup": on_intervals(estimates.check_backups_agree),
    "price_size": on_intervals(prices.check_price_sizes),
    "price_level": on_intervals(prices.check_price_level),
    "price_length": on_intervals(row_lengths.check_price_lengths),
    "price_parts": on_intervals(prices.check_prices_have_parts),
    "price_fit": on_intervals(prices.check_price_parts_fit),
    "no_lrcc": rebates.check_surplus_has_recipients,
    "rebate_share": rebates.check_rebate_shares,
    "contract_length": on_intervals(row_lengths.check_contract_lengths),
    "contract_size": on_intervals(contracts.check_contract_sizes),
    "contract_vanished": on_intervals(contracts.check_contracts_continue),
    "contract_break": on_intervals(contracts.check_contracts_have_no_break),
    "year": unused_data.check_years_of_rows,
    "tbill": pool.check_tbill_rate,
    "opening": pool.check_opening_balance,
    "upstream_surplus": pool.check_upstream_surplus,
    "upstream_energy": pool.check_upstream_energy,
    "tax_rates": statement.check_tax_rates,
    **DATE_CHECKS,
    "preliminary": statement.check_final_against_preliminary,
    "revision": unused_data.check_revisions_replace_something,
}


def run_checks(checks: Mapping[str, Check], context: CheckContext) -> list[Finding]:
    """Run each check in turn, and return all their findings."""
    findings = []
    for name, check in checks.items():
        try:
            findings += complete_findings(name, context.period, check(context), context.sources)
        except Held:
            # The check read facts that conflict. If they matter, the run itself is held for them.
            continue
        except (ArithmeticError, LookupError, ValueError) as error:
            # A fault in a check must neither stop the settlement nor look like a clean result.
            failure = _describe_failure(name, error)
            findings += complete_findings(name, context.period, [failure], context.sources)
    return findings


def _describe_failure(check: str, error: Exception) -> DraftFinding:
    diagnostic = Diagnostic(
        "check_failed",
        f"the check `{check}` could not be completed",
        f"It stopped with {error!r}, which is a fault in wesm-ledger.",
        "review the period's figures yourself, and report this message to the maintainers",
    )
    return DraftFinding(diagnostic)
