"""What all facts share: a type, a topic, a natural key and a revision."""

from collections.abc import Hashable, Iterable
from datetime import date
from typing import ClassVar

from msgspec import Struct, structs

from ledger.messages.codec import Revision, Topic
from ledger.rules.calendar import check_year
from ledger.rules.money import Fixed, Money


def require(condition: object, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def not_negative(name: str, values: Iterable[Fixed | None]) -> None:
    for value in values:
        if value is not None and value.units < 0:
            raise ValueError(f"`{name}` is {value}; give zero or more")


class Fact(Struct, kw_only=True, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """Of the facts that share a type and a key, the highest revision holds."""

    TYPE: ClassVar[str]
    TOPIC: ClassVar[Topic]
    KEY: ClassVar[tuple[str, ...]] = ()
    STREAM_BY: ClassVar[str | None] = (
        None  # the field that files it, so that a run reads only what it needs
    )

    revision: Revision = 0

    def __post_init__(self) -> None:
        for value in structs.astuple(self):
            if isinstance(value, date):
                check_year(value.year, value)
        self.check()

    def check(self) -> None:
        """Raise ValueError if the fields contradict each other."""

    @property
    def key(self) -> tuple[Hashable, ...]:
        return tuple(getattr(self, name) for name in self.KEY)

    @property
    def topic(self) -> Topic:
        return self.TOPIC


class Sum(Fact, kw_only=True, frozen=True):
    """A fact about an amount that cannot be negative."""

    amount: Money

    def check(self) -> None:
        not_negative("amount", [self.amount])
