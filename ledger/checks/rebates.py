"""Checks of the line rental and congestion charges (LRCC), by which the surplus is shared."""

from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from statistics import median

from ledger.checks.context import CheckContext
from ledger.checks.findings import DraftFinding, SourceRows
from ledger.checks.formatting import format_number
from ledger.diagnostics import Diagnostic
from ledger.domain.review import PeriodProfile
from ledger.messages.rows import PRICES
from ledger.rules.money import ZERO, Money, Quantity

# A share must move by one percentage point, or by half of the mean share if that is less.
_MIN_SHARE_CHANGE = Fraction(1, 100)
# A participant's energy is steady if it is within this factor of the previous period's.
_STEADY_ENERGY_FACTOR = Fraction(3, 2)
# Among fewer participants, one that is wrong would pull the median towards itself.
_MIN_PEERS_TO_INCLUDE_ITSELF = 3


def check_surplus_has_recipients(context: CheckContext) -> Iterator[DraftFinding]:
    """Verify that somebody has LRCC if there is a surplus. Otherwise the pool keeps all of it."""
    surplus = context.surplus
    if not surplus or surplus.amount <= ZERO or any(surplus.lrcc.values()):
        return
    diagnostic = Diagnostic(
        "no_lrcc",
        f"{context.period} has a surplus, but no participant has any LRCC",
        "Nobody would get a rebate, and the pool would keep the whole surplus.",
        "send the upstream surplus again with its `lrcc`, or the prices with their `loss` and"
        " `congestion`",
    )
    sources = context.upstream_receipts or SourceRows(PRICES)
    yield DraftFinding(diagnostic, dates=context.dates, pesos=surplus.amount, sources=sources)


def check_rebate_shares(context: CheckContext) -> Iterator[DraftFinding]:
    """Verify that each participant's share of the rebates moves with the others' shares.

    A share that jumps while the participant's energy is steady points to a wrong LRCC. A whole
    region's shares move together when it is congested, so the share must stand out there too.
    """
    previous = context.previous
    if not previous or not any(context.profile.lrcc.values()) or not any(previous.lrcc.values()):
        return
    shares = _calculate_shares(context.profile)
    previous_shares = _calculate_shares(previous)
    participants = _find_comparable_participants(context, previous)
    growth = {
        name: shares.get(name, Fraction(0)) / previous_shares[name]
        for name in participants
        if name in previous_shares
    }
    min_change = min(_MIN_SHARE_CHANGE, Fraction(1, 2 * len(previous_shares)))
    factor = context.limits.share_change_factor.exact
    regions = _regions_by_participant(context)
    for name in participants:
        share = shares.get(name, Fraction(0))
        previous_share = previous_shares.get(name, Fraction(0))
        if abs(share - previous_share) < min_change:
            continue
        expected_shares = [
            previous_share * median(peers) for peers in _group_peers(name, growth, regions)
        ]
        if expected_shares and all(
            _is_far_from(share, expected, factor) for expected in expected_shares
        ):
            yield _describe_share_change(context, name, previous_share, share)


def _calculate_shares(profile: PeriodProfile) -> dict[str, Fraction]:
    """Return each participant's fraction of a period's LRCC, leaving out those that have none."""
    total = Money.total(profile.lrcc.values()).units
    return {name: Fraction(amount.units, total) for name, amount in profile.lrcc.items() if amount}


def _find_comparable_participants(context: CheckContext, previous: PeriodProfile) -> list[str]:
    """Return the participants whose LRCC should be alike in both periods, in order of id.

    They are loads with steady energy that were not congested. The LRCC of a plant or a battery
    follows the prices of a few hours.
    """
    current = context.profile
    names = {name for profile in (current, previous) for name in _calculate_shares(profile)}
    names -= {*current.congested, *previous.congested}
    if context.figures:
        names -= context.figures.injecting_participants
    return sorted(name for name in names if _has_steady_energy(name, current, previous))


def _has_steady_energy(name: str, current: PeriodProfile, previous: PeriodProfile) -> bool:
    """Return whether a participant withdrew about as much in both periods.

    If either period's energy is unknown, it is enough that the participant appears in both.
    """
    if not current.withdrawal or not previous.withdrawal:
        return name in current.lrcc and name in previous.lrcc
    mwh = current.withdrawal.get(name, Quantity()).units
    previous_mwh = previous.withdrawal.get(name, Quantity()).units
    return previous_mwh / _STEADY_ENERGY_FACTOR <= mwh <= previous_mwh * _STEADY_ENERGY_FACTOR


def _regions_by_participant(context: CheckContext) -> dict[str | None, set[int]]:
    """Return the regions in which each participant has resources. Upstream figures give none."""
    regions = defaultdict(set)
    if context.figures:
        for owner, region in zip(context.figures.owners, context.figures.regions, strict=True):
            regions[owner].add(region)
    return dict(regions)


def _group_peers(
    name: str, growth: dict[str, Fraction], regions: dict[str | None, set[int]]
) -> list[list[Fraction]]:
    """Return the growth of the shares of a participant's peers, in up to two groups.

    The first group is the whole market. The second is the others in the participant's regions.
    """
    others = {other: ratio for other, ratio in growth.items() if other != name}
    market = growth if len(growth) >= _MIN_PEERS_TO_INCLUDE_ITSELF else others
    neighbours = [
        ratio
        for other, ratio in others.items()
        if regions and regions.get(other) == regions.get(name)
    ]
    return [group for group in (list(market.values()), neighbours) if group]


def _is_far_from(share: Fraction, expected: Fraction, factor: Fraction) -> bool:
    """Return whether a share is at least `factor` times the expected one, or as many times less."""
    return share != expected and not expected / factor < share < expected * factor


def _describe_share_change(
    context: CheckContext, participant: str, previous_share: Fraction, share: Fraction
) -> DraftFinding:
    diagnostic = Diagnostic(
        "rebate_share_changed",
        f"{participant}'s share of the rebates has changed much more than its energy",
        f"The share was {format_number(100 * previous_share)} % in the previous period, and is"
        f" {format_number(100 * share)} % in {context.period}.",
        "check its LRCC: the upstream figure, or the loss and congestion at its nodes and who pays"
        " the line rental",
    )
    owners = context.figures.owner_by_resource if context.figures else {}
    resources = [resource for resource, owner in owners.items() if owner == participant]
    surplus = context.profile.surplus or ZERO
    return DraftFinding(
        diagnostic,
        subjects=[participant],
        dates=context.dates,
        pesos=Money.rounded(abs((share - previous_share) * surplus.exact)),
        sources=context.upstream_receipts or SourceRows(PRICES, resources),
    )
