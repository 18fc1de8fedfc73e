"""Decide which revision of a fact wins, which facts conflict, and which messages are retracted."""

from collections import Counter, deque
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from shlex import quote
from typing import Generic, TypeVar

from ledger.diagnostics import Diagnostic
from ledger.messages.facts import Fact
from ledger.store import receipts

F = TypeVar("F", bound=Fact, covariant=True)


@dataclass(frozen=True)
class RecordedFact(Generic[F]):
    """A fact, with the receipt of the message that brought it.

    Attributes:
        conflicting: Later facts with the same key and revision that differ from this one.
    """

    fact: F
    receipt: int
    conflicting: tuple["RecordedFact[F]", ...] = ()

    @property
    def versions(self) -> list[F]:
        """This fact, followed by every fact that conflicts with it."""
        return [self.fact, *(other.fact for other in self.conflicting)]


def highest_revisions(facts: Iterable[RecordedFact[F]]) -> dict[Hashable, RecordedFact[F]]:
    """Return the highest revision for each natural key, given facts in order of arrival.

    Among equal revisions the first to arrive is returned, with those that differ from it in its
    `conflicting`.
    """
    winners: dict[Hashable, RecordedFact[F]] = {}
    for recorded in facts:
        key = recorded.fact.key
        winner = winners.get(key)
        if winner is None or recorded.fact.revision > winner.fact.revision:
            winners[key] = recorded
        elif recorded.fact.revision == winner.fact.revision and recorded.fact != winner.fact:
            winners[key] = replace(winner, conflicting=(*winner.conflicting, recorded))
    return winners


def resolve_retractions(targets: Mapping[int, int]) -> dict[int, int]:
    """Decide which messages are retracted, given that a retraction can itself be retracted.

    Retractions that name each other in a cycle have no effect.

    Args:
        targets: The receipt of each retraction, mapped to the receipt of the message it names.

    Returns:
        The receipt of each retracted message, mapped to the receipt of its retraction.
    """
    undecided_count = Counter(targets.values())
    # A retraction is decided once every retraction that names it has been decided.
    decided = deque(retraction for retraction in targets if retraction not in undecided_count)
    retracted: dict[int, int] = {}
    while decided:
        retraction = decided.popleft()
        target = targets[retraction]
        if retraction not in retracted:
            retracted.setdefault(target, retraction)
        undecided_count[target] -= 1
        if undecided_count[target] == 0 and target in targets:
            decided.append(target)
    return retracted


def describe_fact_conflict(
    recorded: RecordedFact[Fact], senders: receipts.SenderLookup
) -> Diagnostic:
    """Describe the conflict between a fact and the first equal revision that differs."""
    first = senders[recorded.receipt]
    second = senders[recorded.conflicting[0].receipt]
    revision = recorded.fact.revision
    return Diagnostic(
        "conflicting_facts",
        f"two messages disagree on {describe_fact(recorded.fact)}",
        f"Both have revision {revision}: {first} and {second}.",
        conflict_hint(revision, second),
        {
            "type": recorded.fact.TYPE,
            "key": [str(part) for part in recorded.fact.key if part],
            "revision": revision,
            "ids": [first.id, second.id],
        },
    )


def describe_fact(fact: Fact) -> str:
    """Return a fact's type and key as text, such as "wesm.tbill.published 2025-01-01"."""
    return " ".join([fact.TYPE, *(str(part) for part in fact.key if part)])


def conflict_hint(revision: int, later: receipts.Sender) -> str:
    """Return the two ways to resolve a conflict: a higher revision, or a retraction."""
    return (
        f"send the correct data with revision {revision + 1}, or retract the wrong message; "
        f"for the later one, run {retract_command(later)}"
    )


def retract_command(sender: receipts.Sender) -> str:
    return f"`wesm-ledger retract {quote(sender.source)} {quote(sender.id)}`"
