"""Participants, their accounts and their claims, as one viewer may see them."""

from collections.abc import Iterator

from msgspec.structs import replace

from ledger.service.views import accounts, claims
from ledger.service.views.accounts import AccountView, ParticipantView
from ledger.service.views.claims import ClaimView, ClaimWithInstallments
from ledger.service.views.paging import PageRequest
from ledger.web.reader import Reader


def list_participants(reader: Reader, search: str = "") -> list[ParticipantView]:
    """Return the visible participants whose id or name contains `search`, in order of id."""
    visible = accounts.find_participants(reader.view, within=reader.viewer.participant)
    search = search.strip().casefold()
    return [
        participant
        for participant in visible.values()
        if search in f"{participant.participant} {participant.name or ''}".casefold()
    ]


def get_account(reader: Reader, participant: str, paging: PageRequest) -> AccountView:
    """Return an account. A direct member sees only the entries that were billed to it."""
    own_id = reader.viewer.participant
    account = accounts.find_account(reader.view, participant, paging, within=own_id)
    if account is None:
        raise reader.build_missing_error(f"participant {participant}")
    return account


def list_claims(reader: Reader) -> list[ClaimView]:
    """Return the claims that concern the viewer, without their installments."""
    return [visible.claim for visible in _iter_visible_claims(reader)]


def get_claim(reader: Reader, claim_id: str) -> ClaimWithInstallments:
    """Return a claim that concerns the viewer, with the installments that the viewer may see."""
    visible = next(_iter_visible_claims(reader, only=claim_id), None)
    if visible is None:
        raise reader.build_missing_error(f"claim {claim_id}")
    return visible


def _iter_visible_claims(
    reader: Reader, only: str | None = None
) -> Iterator[ClaimWithInstallments]:
    """Yield claims: whole for an auditor, in total for a claimant, and its share for a customer."""
    for whole in claims.iter_claims(reader.view, only):
        if reader.viewer.is_auditor:
            yield whole
            continue
        own_installments = [
            installment
            for installment in whole.installments
            if reader.can_see(installment.customer, installment.period)
        ]
        if _can_see_claimant(reader, whole):
            yield ClaimWithInstallments(_hide_reason_for_waiting(whole.claim), own_installments)
        elif own_installments:
            share = claims.summarize_share(whole.claim.summary, own_installments)
            yield ClaimWithInstallments(share, own_installments)


def _can_see_claimant(reader: Reader, whole: ClaimWithInstallments) -> bool:
    """Return whether the viewer may see the claimant now and in every period of the claim."""
    summary = whole.claim.summary
    if not summary.claimant:
        return False
    latest_period = max(reader.view.final_periods, default="")
    periods = {latest_period, summary.period or ""}
    periods.update(installment.period for installment in whole.installments)
    return all(reader.can_see(summary.claimant, period) for period in periods)


def _hide_reason_for_waiting(claim: ClaimView) -> ClaimView:
    """Remove the note of a waiting or outdated claim, which may quote another's messages."""
    if claim.summary.state != "waiting" and not claim.summary.outdated:
        return claim
    return replace(claim, summary=replace(claim.summary, note="", diagnostics=[]))
