"""Calculate a document's pairs of sellers and buyers on demand, since there may be a million."""

from collections.abc import Iterable, Iterator

from msgspec import Struct
from msgspec.structs import replace

from ledger.domain.documents import Document, TaxedTotals, TaxTerms
from ledger.messages.allocation import Pair, Totals
from ledger.rules import allocation as rules
from ledger.rules.allocation import TaxClass, TaxStatus
from ledger.rules.money import ZERO, Money

# Only a preliminary run has a party with no status. It is taxed as if no flag were set.
_NO_FLAGS = TaxStatus()


class ParticipantPairs(Struct, frozen=True):
    """One participant's pairs and totals in a document.

    Attributes:
        net: The sum of the participant's statement lines that the document covers.
        unallocated: What its pairs leave of that sum: net − sales + purchases, before tax.
    """

    participant: str
    net: Money
    sales: Totals
    purchases: Totals
    unallocated: Money
    pairs: list[Pair]


class ProRataPairs:
    """The pairs and taxes that follow from one set of sales and purchases."""

    def __init__(self, totals: TaxedTotals) -> None:
        self.totals = totals
        self.volume = rules.volume(totals.sales.values(), totals.purchases.values())

    def status_of(self, participant: str) -> TaxStatus:
        """Return a party's tax status, or one with no flag set if it has declared none."""
        return self.totals.terms.statuses.get(participant, _NO_FLAGS)

    def find_pair(self, seller: str, buyer: str) -> Pair | None:
        """Return what a seller sold to a buyer, with its taxes, or None if the amount is zero."""
        totals = self.totals
        if seller not in totals.sales or buyer not in totals.purchases:
            return None
        if totals.claimant is None:
            amount = rules.calculate_pair_amount(
                totals.sales[seller], totals.purchases[buyer], self.volume
            )
        else:
            amount = totals.purchases[buyer] if seller == totals.claimant else ZERO
        if not amount:
            return None
        rates = totals.terms.rates
        taxes = rules.taxes(amount, self.status_of(seller), self.status_of(buyer), rates)
        return Pair(seller, buyer, amount, taxes.tax_class, taxes.vat, taxes.ewt)


class DocumentPairs:
    """The rows of a document: its pairs to date, minus any that were already invoiced.

    An ordinary document has nothing already invoiced, and is taxed on its statement's terms.
    """

    def __init__(self, document: Document, statement_terms: TaxTerms) -> None:
        """Prepare a document's pairs to date, and those already invoiced, which it subtracts."""
        self.document = document
        self.to_date = ProRataPairs(document.totals_to_date(statement_terms))
        self.invoiced = [ProRataPairs(totals) for totals in document.already_invoiced]
        self.terms = self.to_date.totals.terms
        all_totals = [self.to_date.totals, *document.already_invoiced]
        self._sellers = _as_ordered_set(party for totals in all_totals for party in totals.sales)
        self._buyers = _as_ordered_set(party for totals in all_totals for party in totals.purchases)

    def __iter__(self) -> Iterator[Pair]:
        return self._list_rows(self._sellers, self._buyers)

    def has_rows(self) -> bool:
        """Return whether the document has any row, examining as few pairs as possible.

        A row is a seller and a buyer whose figures differ from what was invoiced. The shortcut
        compares two sets of totals, so it applies only if exactly one set was already invoiced.
        """
        if len(self.invoiced) != 1:
            return any(self)
        now = self.to_date.totals
        before = self.invoiced[0].totals
        is_same_except_for_terms = replace(before, terms=now.terms) == now
        if not is_same_except_for_terms or before.terms.rates != now.terms.rates:
            return any(self)
        # Only statuses can differ, so only the pairs of parties with a new status can change.
        statuses = now.terms.statuses.items()
        changed = [
            party for party, status in statuses if before.terms.statuses.get(party) != status
        ]
        return any(self.has_rows_for(party) for party in changed)

    def has_rows_for(self, participant: str) -> bool:
        """Return whether a participant is the seller or the buyer in any row."""
        if participant in self._sellers and any(self._list_rows([participant], self._buyers)):
            return True
        return participant in self._buyers and any(self._list_rows(self._sellers, [participant]))

    def find_status(self, participant: str) -> TaxStatus | None:
        """Return a party's tax status. A former party has the one that it was last taxed by."""
        if participant in self.terms.statuses:
            return self.terms.statuses[participant]
        for pairs in reversed(self.invoiced):
            if participant in pairs.totals.terms.statuses:
                return pairs.status_of(participant)
        return None

    def select(self, participant: str) -> ParticipantPairs:
        """Return the rows in which a participant is the seller or the buyer, with its totals."""
        sold = []
        if participant in self._sellers:
            sold = list(self._list_rows([participant], self._buyers))
        bought = []
        if participant in self._buyers:
            bought = list(self._list_rows(self._sellers, [participant]))
        sales = Totals.from_pairs(sold)
        purchases = Totals.from_pairs(bought)
        net = self.document.net(participant)
        # A claimant that is its own customer has that pair on both sides. It is listed once.
        bought_from_others = [pair for pair in bought if pair.seller != participant]
        return ParticipantPairs(
            participant=participant,
            net=net,
            sales=sales,
            purchases=purchases,
            unallocated=net - sales.amount + purchases.amount,
            pairs=sold + bought_from_others,
        )

    def _list_rows(self, sellers: Iterable[str], buyers: Iterable[str]) -> Iterator[Pair]:
        """Yield the rows between each of the sellers and each of the buyers."""
        for seller in sellers:
            for buyer in buyers:
                pair = self.to_date.find_pair(seller, buyer)
                if self.invoiced:
                    earlier = [pairs.find_pair(seller, buyer) for pairs in self.invoiced]
                    yield from _subtract_invoiced(pair, earlier)
                elif pair:
                    yield pair


def _as_ordered_set(parties: Iterable[str]) -> dict[str, None]:
    """Return the distinct ids in order, as a dictionary so that lookups are quick too."""
    return dict.fromkeys(sorted(set(parties)))


def _subtract_invoiced(to_date: Pair | None, invoiced: list[Pair | None]) -> list[Pair]:
    """Return one seller's and buyer's pair to date minus what was invoiced, by tax class.

    The amount, the VAT and the EWT are subtracted separately. A row of three zeros is left out.
    """
    rows: dict[TaxClass, Pair] = {to_date.tax_class: to_date} if to_date else {}
    for old in filter(None, invoiced):
        nothing = Pair(old.seller, old.buyer, ZERO, old.tax_class, ZERO, ZERO)
        row = rows.get(old.tax_class, nothing)
        rows[old.tax_class] = Pair(
            seller=old.seller,
            buyer=old.buyer,
            amount=row.amount - old.amount,
            tax_class=old.tax_class,
            vat=row.vat - old.vat,
            ewt=row.ewt - old.ewt,
        )
    return [row for _, row in sorted(rows.items()) if row.amount or row.vat or row.ewt]
