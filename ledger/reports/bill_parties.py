"""Finds the names, TINs and addresses of the parties on a period's bills."""

from ledger.messages.facts import IssuerDeclared, ParticipantRegistered
from ledger.reports.bill import PartyDetails
from ledger.settlement.facts.facts import Facts

NO_DETAILS = PartyDetails()


def find_participant_details(facts: Facts, period: str) -> dict[str, PartyDetails]:
    """Return each participant's details in a period.

    A detail that the registration in effect leaves out is taken from another of its registrations.
    """
    registrations = [recorded.fact for recorded in facts.current(ParticipantRegistered).values()]

    def precedence(registration: ParticipantRegistered) -> tuple[bool, str]:
        """Sort the registration in effect last, so that its details replace the others."""
        start = registration.from_period or ""
        return start <= period, start

    details: dict[str, PartyDetails] = {}
    for registration in sorted(registrations, key=precedence):
        known = details.get(registration.participant, NO_DETAILS)
        details[registration.participant] = PartyDetails(
            name=registration.name or known.name,
            tin=registration.tin or known.tin,
            address=registration.address or known.address,
        )
    return details


def find_issuer(facts: Facts, period: str) -> PartyDetails | None:
    """Return the details of who sends a period's bills, or None if nobody is declared for it."""
    declarations = [recorded.fact for recorded in facts.current(IssuerDeclared).values()]
    started = [issuer for issuer in declarations if (issuer.from_period or "") <= period]
    if not started:
        return None
    issuer = max(started, key=lambda issuer: issuer.from_period or "")
    return PartyDetails(
        name=issuer.name,
        tin=issuer.tin,
        address=issuer.address,
        contact=issuer.contact,
        payment_instructions=issuer.payment_instructions,
    )
