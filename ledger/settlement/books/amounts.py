"""Amounts on their way to becoming a statement's lines."""

from collections.abc import Iterable, Mapping

from ledger.messages.statement import Line, LineKey
from ledger.rules.money import Fixed, Money, split


class Amounts(dict[LineKey, Money]):
    """One amount for each line. Those that come to zero are left out."""

    @classmethod
    def of(cls, lines: Iterable[Line]) -> "Amounts":
        amounts = cls()
        for line in lines:
            amounts.add(line.key, line.amount)
        return amounts

    @classmethod
    def shared(
        cls, total: Money, weights: Mapping[str, Fixed], kind: str, period: str
    ) -> "Amounts":
        parts = split(total, weights) if total else {}
        return cls({LineKey(party, kind, period): part for party, part in parts.items() if part})

    def add(self, key: LineKey, amount: Money) -> None:
        if total := (self[key] + amount if key in self else amount):
            self[key] = total
        else:
            self.pop(key, None)

    def plus(self, *others: Mapping[LineKey, Money]) -> "Amounts":
        amounts = Amounts(self)
        for other in others:
            for key, amount in other.items():
                amounts.add(key, amount)
        return amounts

    def minus(self, other: Mapping[LineKey, Money]) -> "Amounts":
        return self.plus({key: -amount for key, amount in other.items()})

    def of_kinds(self, *kinds: str) -> "Amounts":
        return Amounts({key: amount for key, amount in self.items() if key.kind in kinds})

    def of_period(self, period: str) -> "Amounts":
        return Amounts({key: amount for key, amount in self.items() if key.for_period == period})

    @property
    def total(self) -> Money:
        return Money.total(self.values())

    def lines(self) -> list[Line]:
        """As lines in order, each billed to its own participant."""
        return [
            Line(
                participant=party,
                billed_to=party,
                kind=kind,
                for_period=period,
                claim=claim or None,
                amount=amount,
            )
            for (party, kind, period, claim), amount in sorted(self.items())
        ]
