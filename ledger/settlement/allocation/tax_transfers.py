"""Move a participant's VAT and EWT from the wrong direct member's bill to the right member's."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from ledger.domain.documents import Allocation
from ledger.errors import Held
from ledger.messages.allocation import TaxTransfer
from ledger.rules.money import ZERO, Money
from ledger.settlement.allocation.pairs import DocumentPairs
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.members import Members


def find_billed_member(members: Members, party: str, period: str, default: str) -> str:
    """Return the member whose bill has a party's pairs, or `default` if registrations conflict.

    Such a conflict holds a run only if the party has lines, and a party can have pairs without any.
    """
    try:
        return members.billed_to(party, period)
    except Held:
        return default


def find_tax_transfers(
    facts: Facts, books: Books, allocation: Allocation, already_moved: Iterable[TaxTransfer]
) -> list[TaxTransfer]:
    """Return the taxes on a final statement's documents that have yet to move between members.

    The right members are those of the period's latest restatement, which moved the lines too.
    """
    vat: dict[tuple[str, str], Money] = defaultdict(Money)
    ewt: dict[tuple[str, str], Money] = defaultdict(Money)
    for party, wrong_member, right_member in _find_misbilled_parties(facts, books, allocation):
        party_vat, party_ewt = _sum_taxes(allocation, party)
        vat[party, wrong_member] -= party_vat
        ewt[party, wrong_member] -= party_ewt
        vat[party, right_member] += party_vat
        ewt[party, right_member] += party_ewt
    for moved in already_moved:
        vat[moved.participant, moved.member] -= moved.vat
        ewt[moved.participant, moved.member] -= moved.ewt
    transfers = [
        TaxTransfer(party, member, vat[party, member], ewt[party, member])
        for party, member in sorted(vat)
    ]
    return [transfer for transfer in transfers if transfer.vat or transfer.ewt]


def _find_misbilled_parties(
    facts: Facts, books: Books, allocation: Allocation
) -> Iterator[tuple[str, str, str]]:
    """Yield each party whose member was restated, with the member billed and the right member."""
    period = allocation.period
    restatements = [past.run for past in books.period(period).adjustments if past.restated]
    if not restatements:
        return
    members_as_billed = Members(facts.at(books.final_run(period).known))
    members_as_restated = Members(facts.at(restatements[-1].known))
    for party in {party for document in allocation.documents for party in document.participants}:
        billed = find_billed_member(members_as_billed, party, period, default=party)
        right = find_billed_member(members_as_restated, party, period, default=billed)
        if right != billed:
            yield party, billed, right


def _sum_taxes(allocation: Allocation, party: str) -> tuple[Money, Money]:
    """Return the VAT and EWT that a party's pairs add to a bill: positive if the party is owed."""
    vat = ZERO
    ewt = ZERO
    for document in allocation.documents:
        own = DocumentPairs(document, allocation.terms).select(party)
        vat += own.sales.vat - own.purchases.vat
        ewt += own.purchases.ewt - own.sales.ewt
    return vat, ewt
