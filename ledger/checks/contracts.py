"""Checks that bilateral contracts fit their buyers' loads, and that none has been forgotten."""

from collections.abc import Iterable, Iterator

import numpy as np

from ledger.checks.context import CheckContext
from ledger.checks.figures.day import ContractPair
from ledger.checks.figures.period import PeriodFigures
from ledger.checks.figures.tables import exact_sum, flagged_days_by_column
from ledger.checks.findings import REVISE_ROWS, DraftFinding, SourceRows
from ledger.checks.formatting import consecutive_runs, format_dates, format_millionths
from ledger.diagnostics import Diagnostic
from ledger.domain.review import PeriodProfile
from ledger.messages.rows import CONTRACTS, KEY_SEPARATOR
from ledger.rules.calendar import DAYS_PER_WEEK
from ledger.settlement.trading.problems import format_names

# A contract may pause for a few days, as for maintenance. A week suggests a missing file.
_MIN_BREAK_DAYS = DAYS_PER_WEEK
_DECLARE_THEM = "if the contracts have not ended, declare them (wesm.contracts.declared)"


def format_pairs(pairs: Iterable[ContractPair]) -> str:
    """Write the first few contracts as "SELLER to BUYER", and count the others."""
    return format_names([KEY_SEPARATOR.join(pair) for pair in pairs])


def names_in_pairs(pairs: Iterable[ContractPair]) -> list[str]:
    return sorted({name for pair in pairs for name in pair})


def check_contract_sizes(context: CheckContext, figures: PeriodFigures) -> Iterator[DraftFinding]:
    """Verify that no resource buys far more by contract on a day than it could need.

    A buyer may contract for its usual day even when it withdraws less, and for what it sells on.
    Much more than that points to a wrong unit, row length or buyer.
    """
    resources = figures.resources
    factor = context.limits.contract_load_factor.exact
    days_with_withdrawal = np.count_nonzero(resources.withdrawal, axis=0)
    usual_withdrawal = resources.withdrawal.sum(axis=0) // np.maximum(days_with_withdrawal, 1)
    needed = np.maximum(resources.withdrawal, usual_withdrawal) + figures.sold
    exceeds_need = (figures.bought > needed) & (resources.reported > 0)
    for column, candidates in flagged_days_by_column(exceeds_need):
        days = [
            day
            for day in candidates
            if int(figures.bought[day, column]) > factor * int(needed[day, column])
        ]
        if days:
            yield _describe_oversized_contracts(figures, column, days)


def _describe_oversized_contracts(
    figures: PeriodFigures, column: int, days: list[int]
) -> DraftFinding:
    resource = figures.registry.resources[column]
    owner = figures.owners[column]
    subjects = [resource, owner] if owner and owner != resource else [resource]
    bought = figures.bought[:, column]
    withdrawn = figures.resources.withdrawal[:, column]
    dates = figures.dates_of(days)
    diagnostic = Diagnostic(
        "contracts_exceed_load",
        f"{resource} buys far more by contract than it withdraws {format_dates(dates)}",
        f"On those days it buys {format_millionths(exact_sum(bought[days]))} MWh, and withdraws"
        f" {format_millionths(exact_sum(withdrawn[days]))} MWh.",
        f"check the contracts' unit, row length and buyer, and the buyer's readings; {REVISE_ROWS}",
    )
    excess = {day: int(bought[day] - withdrawn[day]) for day in days}
    pesos = figures.value_at_node(column, excess)
    return DraftFinding(diagnostic, subjects, dates, pesos, SourceRows(CONTRACTS, subjects))


def check_contracts_continue(
    context: CheckContext, figures: PeriodFigures
) -> Iterator[DraftFinding]:
    """Verify that each regular contract of the previous period is declared in this one.

    If a declaration is forgotten, both sides are billed for that energy at the spot price.
    """
    previous = context.previous
    has_too_many_to_follow = figures.bought.any() and not figures.contract_energy
    if not previous or has_too_many_to_follow:
        return
    vanished = _find_vanished_contracts(figures, previous)
    if not vanished:
        return
    previous_mwh = sum(vanished.values())
    diagnostic = Diagnostic(
        "contracts_not_declared",
        f"the contracts of {format_pairs(vanished)} are not declared in {context.period}",
        f"They came to {format_millionths(previous_mwh)} MWh in {previous.period}. Their sellers"
        " still inject, and their buyers still withdraw.",
        _DECLARE_THEM,
    )
    yield DraftFinding(
        diagnostic,
        subjects=names_in_pairs(vanished),
        dates=context.dates,
        pesos=figures.value_at_mean_price(previous_mwh),
        sources=_find_last_declarations(context, previous, [buyer for _, buyer in vanished]),
    )


def _find_vanished_contracts(
    figures: PeriodFigures, previous: PeriodProfile
) -> dict[ContractPair, int]:
    """Return the previous period's regular contracts that have stopped, with their energy then.

    A contract counts only if its seller still injects and its buyer still withdraws. It has not
    stopped if its buyer is a resource in one period, and that resource's owner in the other.
    """
    resources = figures.resources
    owner_of = figures.owner_by_resource
    sellers = set(resources.names_where(resources.injection))
    withdrawing = resources.names_where(resources.withdrawal)
    buyers = {*withdrawing, *(owner_of[name] for name in withdrawing)}
    declared = set(figures.contract_energy)
    declared_by_owner = {(seller, owner_of.get(buyer)) for seller, buyer in declared}

    vanished = {}
    for seller, buyer, mwh in previous.contracts:
        continues = (
            (seller, buyer) in declared
            or (seller, buyer) in declared_by_owner
            or (seller, owner_of.get(buyer)) in declared
        )
        if not continues and seller in sellers and buyer in buyers:
            vanished[seller, buyer] = mwh.units
    return vanished


def _find_last_declarations(
    context: CheckContext, previous: PeriodProfile, buyers: list[str]
) -> list[int]:
    """Return the receipts of the buyers' last contract rows in the previous period's last week."""
    for day in reversed(previous.days[-DAYS_PER_WEEK:]):
        if receipts := context.sources.find_receipts(SourceRows(CONTRACTS, buyers), day.date):
            return receipts
    return []


def check_contracts_have_no_break(
    context: CheckContext, figures: PeriodFigures
) -> Iterator[DraftFinding]:
    """Verify that no contract that continues from the previous period stops for a week or more.

    Only days on which its seller injects and its buyer withdraws count.
    """
    if not context.previous:
        return
    registered = figures.registry.column
    for seller, buyer, _ in context.previous.contracts:
        pair = (seller, buyer)
        declared_days = figures.contract_day_counts[pair]
        may_have_break = 0 < declared_days <= len(figures.days) - _MIN_BREAK_DAYS
        if not may_have_break or seller not in registered or buyer not in registered:
            continue
        runs = consecutive_runs(_find_undeclared_days(figures, pair))
        days = [day for run in runs if len(run) >= _MIN_BREAK_DAYS for day in run]
        if days:
            yield _describe_break(context, figures, pair, days)


def _find_undeclared_days(figures: PeriodFigures, pair: ContractPair) -> list[int]:
    """Return the days on which a contract has no rows, though its seller and buyer are active."""
    seller, buyer = pair
    column_of = figures.registry.column
    seller_injects = figures.resources.injection[:, column_of[seller]] > 0
    buyer_withdraws = figures.resources.withdrawal[:, column_of[buyer]] > 0
    to_buyers_owner = (seller, figures.owner_by_resource[buyer])
    undeclared = []
    for index, day in enumerate(figures.days):
        has_too_many_to_follow = day.bought.any() and not day.contracts
        is_declared = pair in day.contracts or to_buyers_owner in day.contracts
        if is_declared or has_too_many_to_follow:
            continue
        if seller_injects[index] and buyer_withdraws[index]:
            undeclared.append(index)
    return undeclared


def _describe_break(
    context: CheckContext, figures: PeriodFigures, pair: ContractPair, days: list[int]
) -> DraftFinding:
    """Draft the finding for a contract's missing days, valued at its mean daily energy."""
    dates = figures.dates_of(days)
    declared_mwh = figures.contract_energy[pair]
    missing_mwh = declared_mwh * len(days) // figures.contract_day_counts[pair]
    last_declared = max(day.date for day in figures.days if pair in day.contracts)
    diagnostic = Diagnostic(
        "contract_interrupted",
        f"the contract of {format_pairs([pair])} is not declared {format_dates(dates)}",
        f"On the period's other days it comes to {format_millionths(declared_mwh)} MWh.",
        _DECLARE_THEM,
    )
    _, buyer = pair
    return DraftFinding(
        diagnostic,
        subjects=pair,
        dates=dates,
        pesos=figures.value_at_mean_price(missing_mwh),
        sources=context.sources.find_receipts(SourceRows(CONTRACTS, [buyer]), last_declared),
    )
