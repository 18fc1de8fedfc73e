"""Finds claims by id, by subject, or as those still open, and reads no others."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import date
from hashlib import sha256
from typing import Any

import msgspec

from ledger.domain.obligations import ClaimsReviewed, StartedClaim
from ledger.messages.facts import (
    ClaimDecided,
    ClaimDocumented,
    ClaimFiled,
    CompensationApproved,
    HolidayDeclared,
    SettingsChanged,
)
from ledger.settlement.books.books import Books
from ledger.settlement.books.started_claims import started_claims
from ledger.settlement.claims.claim import Approval, Claim
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.streams import fact_stream
from ledger.store.log import LogEntry
from ledger.store.names import lookup_name

# Each field of `Claim` that holds a message: its kind, and what it is read as.
_FIELDS: dict[str, tuple[Any, Any]] = {
    "upstream": (CompensationApproved, Approval),
    "filed": (ClaimFiled, ClaimFiled),
    "documented": (ClaimDocumented, ClaimDocumented),
    "decided": (ClaimDecided, ClaimDecided),
}
_KINDS = [kind for kind, _ in _FIELDS.values()]


class _About(msgspec.Struct):
    """What a claim's message is about. Only a filing or an approval from upstream gives more than the id."""

    claim: str
    claimant: str = ""
    category: str = ""
    period: str = ""


def _about(row: LogEntry) -> _About:
    return msgspec.json.decode(row.body.data, type=_About)


def digest_of_dates(issued: Mapping[str, date], up_to: str) -> str:
    dates = " ".join(str(issued[period]) for period in sorted(issued) if period <= up_to)
    return sha256(dates.encode()).hexdigest()[:16]


class ClaimRegister:
    """It leaves out messages dated after `until`. A claim is read once, so that its review stays with it."""

    def __init__(self, facts: Facts, books: Books, until: date = date.max) -> None:
        self.facts, self.books, self._until = facts, books, until
        self._claims: dict[str, Claim] = {}
        # Every subject that any revision gave a claim, both ways.
        self._with_subject: dict[int, set[str]] = defaultdict(set)
        self._subjects: dict[str, set[int]] = defaultdict(set)
        self._started: dict[str, StartedClaim | None] = {}
        self._has_all = False

    def claims(self, names: Iterable[str]) -> dict[str, Claim]:
        """Those of them that have a standing message, in order of id."""
        wanted = sorted(set(names))
        if not self._has_all and (unread := {name for name in wanted if name not in self._claims}):
            self._read({kind: self._messages(kind, unread) for kind in _KINDS})
            self._claims |= {name: Claim(name) for name in unread if name not in self._claims}
        return {
            name: claim for name in wanted if (claim := self._claims.get(name)) and claim.messages
        }

    def _messages(self, kind: Any, names: set[str]) -> list[LogEntry]:
        rows = self.facts.named(kind, [lookup_name(kind.TYPE, name) for name in names])
        return [row for row in rows if _about(row).claim in names]

    def all_claims(self) -> dict[str, Claim]:
        if not self._has_all:
            log, position = self.facts.log, self.facts.known.position
            self._read({kind: log.stream(fact_stream(kind), position) for kind in _KINDS})
            self._has_all = True
        return self.claims(self._claims)

    def _read(self, rows: Mapping[Any, list[LogEntry]]) -> None:
        claims: dict[str, Claim] = {}
        for field, (kind, read_as) in _FIELDS.items():
            for said in map(_about, rows[kind]):
                if said.period:
                    subject = lookup_name("subject", said.claimant, said.category, said.period)
                    self._subjects[said.claim].add(subject)
                    self._with_subject[subject].add(said.claim)
            for recorded in self.facts.current_among(read_as, rows[kind]).values():
                if recorded.fact.date <= self._until:
                    name = recorded.fact.claim
                    setattr(claims.setdefault(name, Claim(name)), field, recorded)
        self._claims = claims | self._claims

    def started(self, names: Iterable[str]) -> dict[str, StartedClaim]:
        wanted = sorted(set(names))
        unread = [name for name in wanted if name not in self._started]
        self._started |= dict.fromkeys(unread) | started_claims(self.books, unread)
        return {name: started for name in wanted if (started := self._started[name])}

    def with_the_same_subject(self, names: Iterable[str]) -> set[str]:
        """These claims, and all that have ever shared a claimant, category and period with one."""
        found = set(names)
        self.claims(found)
        subjects = {subject for name in found for subject in self._subjects[name]}
        if self._has_all:
            return found.union(*(self._with_subject[subject] for subject in subjects))
        rows = [
            row
            for kind in (CompensationApproved, ClaimFiled)
            for row in self.facts.named(kind, subjects)
        ]
        return found | {_about(row).claim for row in rows}

    def filed_for(self, period: str) -> set[str]:
        return {
            _about(row).claim
            for row in self.facts.named(ClaimFiled, [lookup_name("filed", period)])
        }

    def allowed_gaps(self, period: str) -> bool:
        final = self.books.period(period).final
        return bool(final and final.run.allow_gaps)

    def open_names(self) -> set[str]:
        """The claims that the last final run left open, and those that anything since may have changed."""
        reviewed = self.books.obligations.reviewed
        if not reviewed:
            return {*self.all_claims(), *self.books.obligations.claims}
        then = self.facts.at(reviewed.known)
        rows = [row for kind in _KINDS for row in self.facts.changes(kind, then)]
        if self._deadlines_may_have_moved(reviewed, then):
            rows += self.facts.log.stream(fact_stream(ClaimFiled), self.facts.known.position)
        return self.with_the_same_subject([*reviewed.open, *(_about(row).claim for row in rows)])

    def _deadlines_may_have_moved(self, reviewed: ClaimsReviewed, then: Facts) -> bool:
        if digest_of_dates(self.books.pool.issued, reviewed.period) != reviewed.dates:
            return True
        return any(self.facts.changes(kind, then) for kind in (HolidayDeclared, SettingsChanged))
