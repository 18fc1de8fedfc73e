"""Guess which earlier fact a revision was meant to correct, when no earlier fact has its key."""

from collections import Counter, defaultdict
from collections.abc import Hashable
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple, Self

import msgspec

from ledger.messages import codec
from ledger.messages.facts import Fact, ParticipantRegistered, TaxStatusDeclared
from ledger.store import names
from ledger.store.log import LogEntry
from ledger.store.records import FactRecorded

# The fields that identify the thing that a fact is about.
_ID_FIELDS = ("payment", "claim", "resource", "meter")
# A shared id counts as much as this many other shared values.
_ID_WEIGHT = 3
# A value that more facts have is too common to single out any of them.
_MAX_FACTS_WITH_VALUE = 5

# A field's name, and its value as JSON.
_FieldValue = tuple[str, bytes]


class LoggedFact(NamedTuple):
    """A fact, with its message's receipt and its place in the log."""

    fact: Fact
    receipt: int
    stream: str
    version: int

    @classmethod
    def from_entry(cls, entry: LogEntry) -> Self:
        recorded: FactRecorded = entry.body
        return cls(recorded.fact, recorded.receipt, entry.stream, entry.version)

    @property
    def periods(self) -> list[str]:
        """The billing period that the fact is about or applies from, if it names one."""
        period = names.period_of_fact(self.fact) or getattr(self.fact, "from_period", None)
        return [period] if period else []


class RevisionMatcher:
    """Finds, among earlier facts of one type, the one that is most similar to a revision."""

    def __init__(self, candidates: list[LoggedFact]) -> None:
        self._candidates = candidates

    @cached_property
    def _candidates_by_value(self) -> dict[_FieldValue, list[int]]:
        """For each field value, the indexes of the highest-revision candidates that have it."""
        highest: dict[Hashable, int] = defaultdict(int)
        for candidate in self._candidates:
            key = candidate.fact.key
            highest[key] = max(highest[key], candidate.fact.revision)
        by_value = defaultdict(list)
        for index, candidate in enumerate(self._candidates):
            if candidate.fact.revision == highest[candidate.fact.key]:
                for value in _field_values(candidate.fact).items():
                    by_value[value].append(index)
        return by_value

    def find_most_similar(self, revision: Fact) -> LoggedFact | None:
        """Return the lower revision that is clearly the most similar to this one, if there is one.

        It must share an id, or at least half of the fields. A shared value scores more when fewer
        candidates have it. If two candidates have the best score, neither is returned.
        """
        values = _field_values(revision)
        scores: dict[int, Fraction] = defaultdict(Fraction)
        shared_counts: Counter[int] = Counter()
        sharing_an_id: set[int] = set()
        for name, value in values.items():
            sharing = self._find_lower_revisions((name, value), revision.revision)
            shared_counts.update(sharing)
            weight = 1
            if name in _ID_FIELDS:
                sharing_an_id.update(sharing)
                weight = _ID_WEIGHT
            if len(sharing) <= _MAX_FACTS_WITH_VALUE:
                for index in sharing:
                    scores[index] += Fraction(weight, len(sharing))
        similar = {
            index: score
            for index, score in scores.items()
            if index in sharing_an_id or 2 * shared_counts[index] >= len(values)
        }
        best = _find_unique_best(similar)
        return None if best is None else self._candidates[best]

    def _find_lower_revisions(self, value: _FieldValue, revision: int) -> list[int]:
        """Return the indexes of the candidates that have this value and a lower revision."""
        return [
            index
            for index in self._candidates_by_value[value]
            if self._candidates[index].fact.revision < revision
        ]


def _find_unique_best(scores: dict[int, Fraction]) -> int | None:
    """Return the key with the highest score, or None if there is none or several have it."""
    best_score = max(scores.values(), default=None)
    best = [key for key, score in scores.items() if score == best_score]
    return best[0] if len(best) == 1 else None


def is_likely_correction(new: Fact, earlier: Fact) -> bool:
    """Return whether the evidence is strong enough to advise retracting the earlier fact.

    It is if both facts have the same id, or if they differ in just one field. Two resources, claims
    or participants often differ in nothing but their id, so those must also agree on an amount.
    """
    id_field = _find_id_field(new)
    if id_field and getattr(new, id_field) == getattr(earlier, id_field):
        return True
    new_values = _field_values(new)
    earlier_values = _field_values(earlier)
    equal_fields = {name for name, value in new_values.items() if earlier_values.get(name) == value}
    different_fields = {*new_values, *earlier_values} - equal_fields
    has_evidence = "amount" in equal_fields if id_field else bool(equal_fields)
    return has_evidence and len(different_fields) == 1


def _find_id_field(fact: Fact) -> str | None:
    """Return the name of the field that identifies what a fact is about, if it has one."""
    if isinstance(fact, ParticipantRegistered | TaxStatusDeclared):
        return "participant"
    return next((name for name in fact.KEY if name in _ID_FIELDS), None)


def _field_values(fact: Fact) -> dict[str, bytes]:
    """Return the JSON of each field that a fact gives, except `revision`."""
    fields = msgspec.json.decode(codec.encode(fact), type=dict[str, msgspec.Raw])
    return {name: bytes(value) for name, value in fields.items() if name != "revision"}
