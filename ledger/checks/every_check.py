"""The list of checks. To add one, write a function that yields doubts, and name it here."""

from collections.abc import Callable, Iterable, Iterator, Mapping

from ledger.checks import balance, gaps, issue, meters, pool, prices, rows, years
from ledger.checks.case import Case, Doubt
from ledger.checks.figures import Figures
from ledger.checks.loads import Loads
from ledger.domain.review import Finding
from ledger.errors import Held
from ledger.rules.money import ZERO, Money
from ledger.settlement.facts.corrections import replaced_nothing
from ledger.settlement.trading.problems import format_names

Check = Callable[[Case], Iterable[Doubt]]
MOST_OF_A_CHECK = 10  # findings; the rest are joined in one more


def of_intervals(check: Callable[[Case, Figures], Iterable[Doubt]]) -> Check:
    """It has nothing to say where the surplus comes from upstream."""
    return lambda case: check(case, case.figures) if case.figures else ()


def of_loads(check: Callable[[Case, Loads], Iterable[Doubt]]) -> Check:
    """It looks at meters and then at resources, and names a resource only if it has named none of its meters."""

    def at_both(case: Case) -> Iterator[Doubt]:
        named: set[str] = set()
        for loads in case.loads:
            doubts = [doubt for doubt in check(case, loads) if not named.issuperset(doubt.subjects)]
            named.update(subject for doubt in doubts for subject in doubt.subjects)
            yield from doubts

    return at_both


def revisions_replace_something(case: Case) -> Iterator[Doubt]:
    for notice in replaced_nothing(case.facts, case.period):
        text, _, remedy = notice.text.partition("; ")
        yield Doubt(text, remedy, behind=notice.receipts)


DATE_CHECKS: dict[str, Check] = {
    "date_ahead": issue.date_is_not_ahead,
    "date_order": issue.date_follows_the_last_statement,
    "date_late": issue.date_incurs_no_late_interest,
}
CHECKS: dict[str, Check] = {
    "empty": pool.period_is_not_empty,
    "market_size": of_intervals(balance.market_is_of_a_plausible_size),
    "resource_size": of_intervals(balance.resources_are_of_a_plausible_size),
    "balance": of_intervals(balance.energy_balances),
    "region_balance": of_intervals(balance.regions_balance),
    "meter_sign": of_loads(meters.signs_stay),
    "load_injects": of_loads(meters.buyers_withdraw),
    "meter_size": of_loads(meters.loads_keep_their_size),
    "meter_dead": of_loads(meters.meters_are_alive),
    "meter_stuck": of_loads(meters.meters_are_not_stuck),
    "meter_twice": of_loads(meters.meters_are_counted_once),
    "meters_swapped": of_loads(meters.meters_are_not_swapped),
    "reading_length": of_intervals(rows.readings_are_for_five_minutes),
    "gaps": of_intervals(gaps.readings_are_complete),
    "price_size": of_intervals(prices.prices_are_of_a_plausible_size),
    "price_level": of_intervals(prices.prices_keep_their_level),
    "price_length": of_intervals(rows.prices_are_for_five_minutes),
    "price_parts": of_intervals(prices.prices_have_parts),
    "price_fit": of_intervals(prices.price_parts_fit),
    "no_lrcc": prices.surplus_has_recipients,
    "rebate_share": prices.rebate_shares_follow_energy,
    "contract_length": of_intervals(rows.contracts_are_for_five_minutes),
    "contract_size": of_intervals(rows.contracts_fit_the_load),
    "contract_vanished": of_intervals(rows.contracts_continue),
    "contract_break": of_intervals(rows.contracts_have_no_break),
    "year": years.rows_are_in_a_plausible_year,
    "tbill": pool.tbill_rate_is_plausible,
    "opening": pool.opening_is_plausible,
    "upstream_surplus": pool.upstream_surplus_is_plausible,
    "upstream_energy": pool.upstream_energy_is_plausible,
    **DATE_CHECKS,
    "preliminary": issue.final_is_near_the_preliminary,
    "revision": revisions_replace_something,
}


def findings_in(case: Case, checks: Mapping[str, Check] = CHECKS) -> list[Finding]:
    findings = []
    for name, check in checks.items():
        try:
            findings += [case.finding(name, doubt) for doubt in _at_most(check(case))]
        except Held:  # on a tie, which holds the run if it matters
            continue
        except (ArithmeticError, LookupError, ValueError) as error:
            # A fault in a check must neither stop the market's settlement nor pass for a clean result.
            failed = Doubt(
                f"the check could not be made ({error!r})",
                "look at the figures, and report this fault",
            )
            findings.append(case.finding(name, failed))
    return findings


def _at_most(doubts: Iterable[Doubt]) -> list[Doubt]:
    """Those with the most at stake come first."""
    ranked = sorted(doubts, key=lambda doubt: -(doubt.pesos or ZERO).units)
    if len(rest := ranked[MOST_OF_A_CHECK:]) < 2:
        return ranked
    subjects = sorted({subject for doubt in rest for subject in doubt.subjects})
    joined = Doubt(
        f"there are {len(rest):,} more like these"
        + f", of {format_names(subjects)}" * bool(subjects),
        rest[0].remedy,
        subjects,
        [day for doubt in rest for day in doubt.dates],
        Money.total(doubt.pesos or ZERO for doubt in rest),
    )
    return [*ranked[:MOST_OF_A_CHECK], joined]
