"""Builds the part of each of a statement's documents that goes on one member's bill."""

from collections import defaultdict
from collections.abc import Mapping

from ledger.domain.documents import Allocation, Energy
from ledger.messages.allocation import Pair
from ledger.reports.bill import (
    BillDocument,
    Counterparty,
    Cover,
    MovedTaxes,
    PartyDetails,
    TradeSide,
)
from ledger.reports.bill_parties import NO_DETAILS
from ledger.rules.money import Quantity
from ledger.settlement.allocation.pairs import DocumentPairs, ParticipantPairs
from ledger.settlement.allocation.statement_bills import StatementBills

_NO_TRADE = TradeSide()


class BillDocumentBuilder:
    """Presents a statement's documents from the side of the parties on a bill."""

    def __init__(
        self, division: StatementBills, energy: Energy, details: Mapping[str, PartyDetails]
    ) -> None:
        """`details` has each participant's name and TIN, by id."""
        self._allocation = division.allocation
        self._pairs = division.pairs
        self._energy = energy
        self._details = details

    def build_documents(self, parties: list[str]) -> list[BillDocument]:
        """Return each document in which one of the parties has lines or pairs."""
        documents = []
        for index, pairs in enumerate(self._pairs):
            selected = [pairs.select(party) for party in parties if pairs.document.has(party)]
            # A cumulative document also names the parties that its correction leaves unchanged.
            affected = [own for own in selected if own.net or own.pairs]
            if affected:
                documents.append(self._build_document(index, affected))
        return documents

    def _build_document(self, index: int, parties: list[ParticipantPairs]) -> BillDocument:
        """Return the document at `index`, with a cover and rows for each of the parties."""
        allocation = self._allocation
        assert allocation
        pairs = self._pairs[index]
        document = pairs.document
        is_own_period = not document.claim and document.for_period == allocation.period
        subject = document.subject
        if not document.claim and not is_own_period:
            subject = f"adjustment of {document.for_period}"
        return BillDocument(
            number=allocation.number(index),
            replaces=allocation.replaces(index),
            corrects=document.corrects,
            subject=subject,
            date=allocation.date,
            vat_percent=pairs.terms.rates.vat_percent,
            ewt_percent=pairs.terms.rates.ewt_percent,
            covers=[self._build_cover(pairs, own, with_mwh=is_own_period) for own in parties],
            rows=[
                self._build_row(pairs, own.participant, pair)
                for own in parties
                for pair in own.pairs
            ],
        )

    def _build_cover(self, pairs: DocumentPairs, own: ParticipantPairs, with_mwh: bool) -> Cover:
        """Return one party's totals in a document, with the signs of a bill."""
        party = own.participant
        injection, withdrawal = find_mwh(self._energy, party) if with_mwh else (None, None)
        details = self._details.get(party, NO_DETAILS)
        return Cover(
            participant=party,
            name=details.name,
            tin=details.tin,
            tax_status=pairs.find_status(party),
            sales=TradeSide.sold(own.sales),
            purchases=TradeSide.bought(own.purchases),
            unallocated=own.unallocated,
            sales_mwh=injection,
            purchases_mwh=withdrawal,
        )

    def _build_row(self, pairs: DocumentPairs, party: str, pair: Pair) -> Counterparty:
        """Return one pair as the party sees it: as a sale or a purchase, with the other's name."""
        is_seller = pair.seller == party
        # A claimant that is its own customer is on both sides.
        is_buyer = pair.buyer == party
        counterparty = pair.buyer if is_seller else pair.seller
        details = self._details.get(counterparty, NO_DETAILS)
        return Counterparty(
            participant=party,
            counterparty=counterparty,
            name=details.name,
            tin=details.tin,
            tax_status=pairs.find_status(counterparty),
            sales=TradeSide.of_pair(pair, as_seller=True) if is_seller else _NO_TRADE,
            purchases=TradeSide.of_pair(pair, as_seller=False) if is_buyer else _NO_TRADE,
        )


def find_mwh(energy: Energy, party: str) -> tuple[Quantity | None, Quantity | None]:
    """Return a party's injection and its negative withdrawal, or None for what is unknown."""
    injection = None
    withdrawal = None
    # An upstream surplus gives no injections at all.
    if energy.injection:
        injection = energy.injection.get(party, Quantity())
    if energy.withdrawal is not None:
        withdrawal = -energy.withdrawal.get(party, Quantity())
    return injection, withdrawal


def group_moved_taxes(allocation: Allocation) -> dict[str, list[MovedTaxes]]:
    """Return the taxes that a statement's documents move between bills, by member."""
    by_member = defaultdict(list)
    for index, document in enumerate(allocation.documents):
        for transfer in document.tax_transfers:
            moved = MovedTaxes(
                document=allocation.number(index),
                participant=transfer.participant,
                for_period=document.for_period,
                vat=transfer.vat,
                ewt=transfer.ewt,
            )
            by_member[transfer.member].append(moved)
    return dict(by_member)
