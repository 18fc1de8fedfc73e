"""Which earlier fact a revision was probably meant for, when none has its key."""

from collections import Counter, defaultdict
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple, Self

import msgspec

from ledger.messages import codec
from ledger.messages.facts import Fact, ParticipantRegistered, TaxStatusDeclared
from ledger.store import names
from ledger.store.log import LogEntry
from ledger.store.records import FactRecorded

_NAMING = ("payment", "claim", "resource", "meter")  # fields that say which thing is meant
_OF_A_PARTICIPANT = (ParticipantRegistered, TaxStatusDeclared)
_COMMON = 5  # a value that more facts have singles none of them out


class Filed(NamedTuple):
    """A fact, and where the log has it."""

    fact: Fact
    receipt: int
    stream: str
    version: int

    @classmethod
    def of(cls, row: LogEntry) -> Self:
        body: FactRecorded = row.body
        return cls(body.fact, body.receipt, row.stream, row.version)

    @property
    def subject(self) -> str:
        return self.fact.TYPE + "".join(f" {part}" for part in self.fact.key if part)

    @property
    def periods(self) -> list[str]:
        return [
            *filter(
                None, [names.period_of_fact(self.fact) or getattr(self.fact, "from_period", None)]
            )
        ]


class Candidates:
    """Earlier facts of one type. A value that few of them have, such as a receipt's number, says the most."""

    def __init__(self, filed: list[Filed]) -> None:
        self._filed = filed

    @cached_property
    def _with_value(self) -> dict[tuple[str, bytes], list[int]]:
        top: dict[object, int] = defaultdict(int)
        for each in self._filed:
            top[each.fact.key] = max(top[each.fact.key], each.fact.revision)
        holders = defaultdict(list)
        for index, each in enumerate(self._filed):
            for value in _values(each.fact) if each.fact.revision == top[each.fact.key] else ():
                holders[value].append(index)
        return holders

    def most_like(self, new: Filed) -> Filed | None:
        """The one lower revision that is more like it than any other, by name or in half of its fields."""
        values = _values(new.fact)
        score, shared = defaultdict[int, Fraction](Fraction), Counter[int]()
        for value in values:
            holders = [
                n
                for n in self._with_value[value]
                if self._filed[n].fact.revision < new.fact.revision
            ]
            shared.update(holders)
            for index in holders if len(holders) <= _COMMON else ():
                score[index] += Fraction(3 if value[0] in _NAMING else 1, len(holders))
        same_thing = {n for value in values if value[0] in _NAMING for n in self._with_value[value]}
        best = sorted(
            (n for n in score if n in same_thing or 2 * shared[n] >= len(values)),
            key=lambda n: -score[n],
        )
        is_clear = best and (len(best) == 1 or score[best[0]] > score[best[1]])
        return self._filed[best[0]] if is_clear else None


def is_well_founded(new: Fact, earlier: Fact) -> bool:
    """Whether to advise withdrawing the earlier one: it is about the same thing, or one field was mistyped.

    Two resources, claims or participants often agree in all but their ids. That says nothing, unless they also
    agree on an amount.
    """
    ids = (
        ["participant"]
        if isinstance(new, _OF_A_PARTICIPANT)
        else [n for n in new.KEY if n in _NAMING]
    )
    if ids and getattr(new, ids[0]) == getattr(earlier, ids[0]):
        return True
    ours, theirs = dict(_values(new)), dict(_values(earlier))
    agreed = {name for name in ours if ours[name] == theirs.get(name)}
    is_telling = "amount" in agreed if ids else bool(agreed)
    return is_telling and len({*ours, *theirs} - agreed) == 1


def _values(fact: Fact) -> list[tuple[str, bytes]]:
    fields = msgspec.json.decode(codec.encode(fact), type=dict[str, msgspec.Raw])
    return [(name, bytes(value)) for name, value in fields.items() if name != "revision"]
