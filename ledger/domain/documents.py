"""The figures that a run keeps for invoicing.

They grow with the number of participants. The pairs of sellers and buyers, which are far more
numerous, are calculated from them when they are read.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from msgspec import UNSET, Struct, UnsetType
from msgspec.structs import replace

from ledger.messages.allocation import TaxTransfer
from ledger.messages.codec import Date
from ledger.rules.allocation import Rates, TaxStatus
from ledger.rules.money import ZERO, Money, Quantity


class Energy(Struct, frozen=True):
    """Each participant's MWh in a period, as positive figures, or None where they are unknown."""

    injection: dict[str, Quantity] | None
    withdrawal: dict[str, Quantity] | None


class TaxTerms(Struct, frozen=True):
    """The tax rates and each party's status. A preliminary run omits a party that has none."""

    rates: Rates
    statuses: dict[str, TaxStatus]

    def of_parties(self, parties: Iterable[str]) -> "TaxTerms":
        """Return the same rates, with the statuses of only these parties, in order of id."""
        known = sorted(self.statuses.keys() & parties)
        return TaxTerms(self.rates, {party: self.statuses[party] for party in known})


class TaxedTotals(Struct, frozen=True):
    """Sales and purchases by participant, with their tax terms. They determine a set of pairs.

    With a `claimant`, each purchase is from the claimant. Otherwise they are shared pro rata.
    """

    sales: dict[str, Money]
    purchases: dict[str, Money]
    terms: TaxTerms
    claimant: str | None = None

    def without_other_statuses(self) -> "TaxedTotals":
        """Return a copy whose terms have the statuses of only its own sellers and buyers."""
        return replace(self, terms=self.terms.of_parties([*self.sales, *self.purchases]))


class CumulativeBasis(Struct, frozen=True):
    """What a cumulative document is calculated from: the pairs to date, less those invoiced.

    Attributes:
        tax_period: The period whose rates and statuses apply, from the first statement billed.
        to_date: The totals over all final statements, up to and including this document's.
        invoiced: The totals whose pairs were already invoiced, each on its own terms.
        corrects: The number of the previous document for the same period or claim.
        tax_transfers: Taxes on the bills of the document's period that move to another member.
    """

    tax_period: str
    to_date: TaxedTotals
    invoiced: list[TaxedTotals]
    corrects: str | None = None
    tax_transfers: list[TaxTransfer] = []


class DocumentSubject(NamedTuple):
    """What a document invoices: either the trading of a period, or a claim."""

    period: str = ""
    claim: str = ""

    @classmethod
    def identify(cls, for_period: str, claim: str | None) -> "DocumentSubject":
        """Identify a claim by its id alone, because a revision may change its period."""
        return cls(claim=claim) if claim else cls(period=for_period)


class Document(Struct, frozen=True):
    """The sales and purchases on one statement that belong to one period or to one claim.

    In a claim's document, a refund is a negative purchase. An ordinary document's pairs follow from
    these figures. A `cumulative` document's pairs follow from its basis instead.
    """

    for_period: str
    sales: dict[str, Money]
    purchases: dict[str, Money]
    claim: str | None = None
    claimant: str | None = None
    # An unset field is not encoded, so an ordinary document keeps the digest that it always had.
    cumulative: CumulativeBasis | UnsetType = UNSET

    @property
    def key(self) -> DocumentSubject:
        return DocumentSubject.identify(self.for_period, self.claim)

    @property
    def subject(self) -> str:
        """Return what the document invoices, in words."""
        if self.claim:
            return f"claim {self.claim} of {self.for_period}"
        return f"trading in {self.for_period}"

    @property
    def corrects(self) -> str | None:
        """Return the number of the document that this one corrects, if there is one."""
        return self.cumulative.corrects if self.cumulative else None

    @property
    def already_invoiced(self) -> list[TaxedTotals]:
        """Return the totals whose pairs this document subtracts. An ordinary one has none."""
        return self.cumulative.invoiced if self.cumulative else []

    @property
    def tax_transfers(self) -> list[TaxTransfer]:
        return self.cumulative.tax_transfers if self.cumulative else []

    def totals_to_date(self, statement_terms: TaxTerms) -> TaxedTotals:
        """Return the totals whose pairs this document invoices, before any subtraction."""
        if self.cumulative:
            return self.cumulative.to_date
        return TaxedTotals(self.sales, self.purchases, statement_terms, self.claimant)

    @property
    def participants(self) -> list[str]:
        """Return the ids of all who have lines, pairs or moved taxes in the document, in order."""
        return sorted(set().union(*self._list_party_groups()))

    def has(self, participant: str) -> bool:
        """Return whether a participant is a party to the document."""
        return any(participant in group for group in self._list_party_groups())

    def _list_party_groups(self) -> list[Collection[str]]:
        """Return the ids of the sellers and the buyers in each of the document's sets of totals."""
        groups: list[Collection[str]] = [self.sales, self.purchases]
        if basis := self.cumulative:
            for totals in (basis.to_date, *basis.invoiced):
                groups += [totals.sales, totals.purchases]
            groups.append([transfer.participant for transfer in basis.tax_transfers])
        return groups

    def net(self, participant: str) -> Money:
        """Return the sum of the participant's statement lines that this document covers."""
        return self.sales.get(participant, ZERO) - self.purchases.get(participant, ZERO)


class Allocation(Struct, frozen=True):
    """A statement's documents, with the terms on which the ordinary ones are taxed.

    Attributes:
        issue: 1 for the first issue, and 0 for a preliminary run. Each later issue replaces the
            one before it.
        date: The date of this issue.
        due_date: The date on which the statement is due.
    """

    period: str
    issue: int
    date: Date
    due_date: Date
    terms: TaxTerms
    documents: list[Document]

    def number(self, index: int, issue: int | None = None) -> str:
        """Return the number of the document at `index`, in this issue or in the given one.

        A document has the same index in every issue, because its statement never changes.
        """
        suffix = issue or self.issue or "PRELIMINARY"
        return f"{self.period}-D{index + 1:02}-{suffix}"

    def replaces(self, index: int) -> str | None:
        """Return the number of the earlier document that the one at `index` replaces, if any."""
        return self.number(index, self.issue - 1) if self.issue > 1 else None

    def find_status(self, participant: str) -> TaxStatus | None:
        """Return a party's tax status in the first document that has one for it."""
        for document in self.documents:
            if status := document.totals_to_date(self.terms).terms.statuses.get(participant):
                return status
        return None
