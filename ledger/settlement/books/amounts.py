"""Amounts that are being added up to become a statement's lines."""

from collections.abc import Iterable, Mapping

from ledger.messages.statement import Line, LineKey
from ledger.rules.money import Fixed, Money, split


class Amounts(dict[LineKey, Money]):
    """An amount for each participant, kind, period and claim. A sum of zero is left out."""

    @classmethod
    def from_lines(cls, lines: Iterable[Line]) -> "Amounts":
        """Add up the lines that have the same key."""
        amounts = cls()
        for line in lines:
            amounts.add(line.key, line.amount)
        return amounts

    @classmethod
    def shared(
        cls, total: Money, weights: Mapping[str, Fixed], kind: str, period: str
    ) -> "Amounts":
        """Split a total among participants by weight, as amounts of one kind for one period."""
        parts = split(total, weights) if total else {}
        return cls({LineKey(party, kind, period): part for party, part in parts.items() if part})

    def add(self, key: LineKey, amount: Money) -> None:
        """Add to one amount in place, and remove its key if the sum is zero."""
        total = self[key] + amount if key in self else amount
        if total:
            self[key] = total
        else:
            self.pop(key, None)

    def plus(self, *others: Mapping[LineKey, Money]) -> "Amounts":
        """Return the sum of these amounts and the others, key by key."""
        amounts = Amounts(self)
        for other in others:
            for key, amount in other.items():
                amounts.add(key, amount)
        return amounts

    def minus(self, other: Mapping[LineKey, Money]) -> "Amounts":
        """Return these amounts less the others, key by key."""
        return self.plus({key: -amount for key, amount in other.items()})

    def of_kinds(self, *kinds: str) -> "Amounts":
        """Return only the amounts of these kinds of line."""
        return Amounts({key: amount for key, amount in self.items() if key.kind in kinds})

    def of_period(self, period: str) -> "Amounts":
        """Return only the amounts whose `for_period` is this period."""
        return Amounts({key: amount for key, amount in self.items() if key.for_period == period})

    @property
    def total(self) -> Money:
        return Money.total(self.values())

    def lines(self) -> list[Line]:
        """Return the amounts as lines sorted by key, each billed to its own participant."""
        return [
            Line(
                participant=key.participant,
                billed_to=key.participant,
                kind=key.kind,
                for_period=key.for_period,
                claim=key.claim or None,
                amount=amount,
            )
            for key, amount in sorted(self.items())
        ]
