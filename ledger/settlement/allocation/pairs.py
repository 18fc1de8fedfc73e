"""Works out a document's pairs, one participant at a time, so that memory does not grow with their number."""

from collections.abc import Iterable, Iterator

from msgspec import Struct

from ledger.domain.documents import Document, TaxTerms
from ledger.messages.allocation import Pair, Totals
from ledger.rules import allocation as rules
from ledger.rules.allocation import TaxStatus
from ledger.rules.money import ZERO, Money

_UNDECLARED = TaxStatus()  # only a preliminary run has such a party


class Share(Struct, frozen=True):
    """One participant's part of a document."""

    participant: str
    net: Money  # the sum of its lines
    sales: Totals
    purchases: Totals
    unallocated: Money  # net − sales + purchases, before tax
    pairs: list[Pair]


class Pairs:
    def __init__(self, document: Document, terms: TaxTerms) -> None:
        self.document, self._terms = document, terms
        self.volume = rules.volume(document.sales.values(), document.purchases.values())

    def __iter__(self) -> Iterator[Pair]:
        for seller in self.document.sales:
            yield from self._among([seller], self.document.purchases)

    def status(self, participant: str) -> TaxStatus:
        return self._terms.statuses.get(participant, _UNDECLARED)

    def between(self, seller: str, buyer: str) -> Pair | None:
        if seller not in self.document.sales or buyer not in self.document.purchases:
            return None
        return next(self._among([seller], [buyer]), None)

    def share(self, participant: str) -> Share:
        document = self.document
        sold = (
            [*self._among([participant], document.purchases)]
            if participant in document.sales
            else []
        )
        bought = (
            [*self._among(document.sales, [participant])]
            if participant in document.purchases
            else []
        )
        sales, purchases, net = Totals.of(sold), Totals.of(bought), document.net(participant)
        # A claimant that is its own customer has that pair on both sides, and it is listed once.
        pairs = sold + [pair for pair in bought if pair.seller != participant]
        return Share(
            participant, net, sales, purchases, net - sales.amount + purchases.amount, pairs
        )

    def _among(self, sellers: Iterable[str], buyers: Iterable[str]) -> Iterator[Pair]:
        rates, status = self._terms.rates, self.status
        for seller in sellers:
            for buyer in buyers:
                if amount := self._amount(seller, buyer):
                    yield Pair(
                        seller,
                        buyer,
                        amount,
                        *rules.taxes(amount, status(seller), status(buyer), rates),
                    )

    def _amount(self, seller: str, buyer: str) -> Money:
        document = self.document
        if document.claim:
            return document.purchases[buyer] if seller == document.claimant else ZERO
        return rules.traded(document.sales[seller], document.purchases[buyer], self.volume)
