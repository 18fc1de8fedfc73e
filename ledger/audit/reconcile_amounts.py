"""Compares two sides' amounts of one kind, and defines the result of a reconciliation."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from msgspec import Struct

from ledger.diagnostics import Diagnostic
from ledger.messages.rows import KEY_SEPARATOR
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.amounts import Amounts


class Difference(Struct, frozen=True):
    """One amount on which the two sides disagree."""

    against: str  # "file" or "upstream"
    participant: str | None  # None for the surplus
    kind: str
    for_period: str | None
    claim: str | None
    ours: Money
    theirs: Money
    difference: Money  # theirs less ours


class PairDifference(Difference, frozen=True):
    """A difference in a pair's amount, zero_rated, vat or ewt. `participant` is the seller."""

    seller: str
    buyer: str


class ReconciledTotal(Struct, frozen=True):
    """Both sides' totals of one kind of amount, and a verdict on how they differ."""

    against: str
    kind: str
    ours: Money
    theirs: Money
    difference: Money
    parties_differing: int
    misallocated: Money  # what would have to pass between parties even if the total were corrected
    verdict: str


class Reconciliation(Struct):
    """The result of a comparison. `notes` has each of `diagnostics` as one line of text."""

    period: str
    agrees: bool = True
    totals: list[ReconciledTotal] = []
    differences: list[Difference] = []
    notes: list[str] = []
    diagnostics: list[Diagnostic] = []

    def add_note(self, note: Diagnostic) -> None:
        self.diagnostics.append(note)
        self.notes.append(str(note))


@dataclass(frozen=True)
class AmountComparison:
    """Both sides' amounts of one kind. For pairs, a key's participant joins seller and buyer."""

    against: str
    kind: str
    ours: Amounts
    theirs: Amounts
    of_pairs: bool = False

    def differences(self) -> Iterator[Difference]:
        """Yield each amount on which the sides disagree, in the order of the keys."""
        for key, difference in sorted(self.theirs.minus(self.ours).items()):
            subject = (self.kind, key.for_period or None, key.claim or None)
            amounts = (self.ours.get(key, ZERO), self.theirs.get(key, ZERO), difference)
            if self.of_pairs:
                seller, _, buyer = key.participant.partition(KEY_SEPARATOR)
                yield PairDifference(self.against, seller, *subject, *amounts, seller, buyer)
            else:
                yield Difference(self.against, key.participant or None, *subject, *amounts)

    def total(self) -> ReconciledTotal:
        """Compare the totals, and say whether a right total hides wrong shares."""
        differences = self.theirs.minus(self.ours)
        by_party: dict[str, Money] = defaultdict(Money)
        for key, difference in differences.items():
            by_party[key.participant] += difference
        too_much = Money.total(amount for amount in by_party.values() if amount > ZERO)
        too_little = too_much - differences.total
        if differences.total:
            verdict = "the total differs"
        elif too_much:
            verdict = "right total, wrong shares"
        elif differences:
            verdict = "right shares, wrong period or claim"
        else:
            verdict = "agrees"
        return ReconciledTotal(
            against=self.against,
            kind=self.kind,
            ours=self.ours.total,
            theirs=self.theirs.total,
            difference=differences.total,
            parties_differing=len(by_party.keys() - {""}),
            misallocated=min(too_much, too_little),
            verdict=verdict,
        )


def describe_preliminary_comparison(period: str) -> Diagnostic:
    return Diagnostic(
        "compared_with_preliminary",
        f"{period} is not final, so the file was compared with its latest preliminary run",
    )
