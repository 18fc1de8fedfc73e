"""Look up claims by id, by subject or as still open, without reading all claims in the log."""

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
    ClaimFact,
    ClaimFiled,
    CompensationApproved,
    HolidayDeclared,
    SettingsChanged,
)
from ledger.settlement.books.books import Books
from ledger.settlement.claims.claim import Claim, UpstreamApproval
from ledger.settlement.facts.facts import Facts, fact_stream
from ledger.store.log import LogEntry
from ledger.store.names import lookup_name
from ledger.version import EDITION

# For each field of `Claim` that holds a message: the type that is stored, and the type to decode.
_MESSAGE_FIELDS: dict[str, tuple[type[ClaimFact], Any]] = {
    "upstream": (CompensationApproved, UpstreamApproval),
    "filed": (ClaimFiled, ClaimFiled),
    "documented": (ClaimDocumented, ClaimDocumented),
    "decided": (ClaimDecided, ClaimDecided),
}
_MESSAGE_TYPES = [stored_type for stored_type, _ in _MESSAGE_FIELDS.values()]
_DATES_DIGEST_DIGITS = 16


class _ClaimHeading(msgspec.Struct):
    """The identifying fields of a message. Only a filing or an upstream approval has them all."""

    claim: str
    claimant: str = ""
    category: str = ""
    period: str = ""


def _decode_heading(entry: LogEntry) -> _ClaimHeading:
    return msgspec.json.decode(entry.body.data, type=_ClaimHeading)


def digest_statement_dates(issued: Mapping[str, date], last_period: str) -> str:
    """Return a hash of the dates on which final statements were issued, up to `last_period`."""
    dates = " ".join(str(issued[period]) for period in sorted(issued) if period <= last_period)
    return sha256(dates.encode()).hexdigest()[:_DATES_DIGEST_DIGITS]


class ClaimRegister:
    """Reads claims from the log on demand, and ignores messages dated after `until`.

    Each claim is read once, so every caller gets the same `Claim` and sees its review.
    """

    def __init__(self, facts: Facts, books: Books, until: date = date.max) -> None:
        self.facts = facts
        self.books = books
        self._until = until
        self._claims: dict[str, Claim] = {}
        self._has_read_all = False
        self._started: dict[str, StartedClaim | None] = {}
        # These two link claims with the lookup name of every subject that any revision gave them.
        self._claims_by_subject: dict[int, set[str]] = defaultdict(set)
        self._subjects_by_claim: dict[str, set[int]] = defaultdict(set)

    def claims(self, claim_ids: Iterable[str]) -> dict[str, Claim]:
        """Return the claims in order of id, leaving out any that has no message in effect."""
        wanted = sorted(set(claim_ids))
        unread = {claim_id for claim_id in wanted if claim_id not in self._claims}
        if unread and not self._has_read_all:
            self._load({kind: self._find_messages(kind, unread) for kind in _MESSAGE_TYPES})
            for claim_id in unread:
                self._claims.setdefault(claim_id, Claim(claim_id))
        found = [self._claims.get(claim_id) for claim_id in wanted]
        return {claim.id: claim for claim in found if claim and claim.messages}

    def find_claim(self, claim_id: str) -> Claim | None:
        """Return a claim, or None if it has no message in effect."""
        return self.claims([claim_id]).get(claim_id)

    def all_claims(self) -> dict[str, Claim]:
        """Return every claim that has a message in effect, in order of id."""
        if not self._has_read_all:
            self._load({kind: self._read_stream(kind) for kind in _MESSAGE_TYPES})
            self._has_read_all = True
        return self.claims(self._claims)

    def started(self, claim_ids: Iterable[str]) -> dict[str, StartedClaim]:
        """Return the latest record of each of these claims whose amount a final run has fixed."""
        wanted = sorted(set(claim_ids))
        unread = [claim_id for claim_id in wanted if claim_id not in self._started]
        self._started |= dict.fromkeys(unread)
        self._started |= self.books.started_claims(unread)
        return {claim_id: record for claim_id in wanted if (record := self._started[claim_id])}

    def find_started(self, claim_id: str) -> StartedClaim | None:
        """Return the latest record of a claim, or None if no final run has started it."""
        if claim_id not in self._started:
            self.started([claim_id])
        return self._started[claim_id]

    def is_fixed(self, claim: Claim) -> bool:
        """Return whether a final run has fixed the claim's amount, with no revision since."""
        started = self.find_started(claim.id)
        return started is not None and started.basis == claim.basis

    def expand_to_possible_duplicates(self, claim_ids: Iterable[str]) -> set[str]:
        """Return these claim ids, and the ids of all claims that could duplicate one of them.

        Those are the claims to which any revision gave the same claimant, category and period.
        """
        found = set(claim_ids)
        self.claims(found)  # loading the claims also indexes their subjects
        subjects = {subject for claim_id in found for subject in self._subjects_by_claim[claim_id]}
        if self._has_read_all:
            return found.union(*(self._claims_by_subject[subject] for subject in subjects))
        for kind in (CompensationApproved, ClaimFiled):
            found |= {_decode_heading(entry).claim for entry in self.facts.look_up(kind, subjects)}
        return found

    def find_ever_with_subject(
        self, claim_ids: Iterable[str], subject: tuple[str, ...]
    ) -> set[str]:
        """Return the ids that any message, even a retracted one, gave this subject.

        A subject is a claimant, a category and a period.
        """
        wanted = set(claim_ids)
        self.claims(wanted)  # loading the claims also indexes their subjects
        return wanted & self._claims_by_subject[lookup_name("subject", *subject)]

    def find_filed_for(self, period: str) -> set[str]:
        """Return the ids of the claims that any revision has filed for the period."""
        entries = self.facts.look_up(ClaimFiled, [lookup_name("filed", period)])
        return {_decode_heading(entry).claim for entry in entries}

    def allowed_gaps(self, period: str) -> bool:
        """Return whether the period's final run had `allow_gaps`."""
        final = self.books.period(period).final
        return final is not None and final.run.allow_gaps

    def find_open_ids(self, edition: int = EDITION) -> set[str]:
        """Return the ids of the claims that the next final run, of this edition, has to review.

        They are the claims that the last final run left open, and those that a later message may
        have changed. If that run followed older rules, it may have dismissed a claim wrongly, so
        every claim is reviewed once more.
        """
        reviewed = self.books.obligations.reviewed
        if not reviewed:
            return {*self.all_claims(), *self.books.obligations.claims}
        earlier = self.facts.at(reviewed.known)
        claim_ids = {*reviewed.open, *self.find_changed_since(earlier)}
        if reviewed.edition < edition:
            claim_ids |= self.all_claims().keys()
        elif self._deadlines_may_have_moved(reviewed, earlier):
            claim_ids |= {_decode_heading(entry).claim for entry in self._read_stream(ClaimFiled)}
        return self.expand_to_possible_duplicates(claim_ids)

    def find_changed_since(self, earlier: Facts) -> set[str]:
        """Return the ids of the claims with a message received or retracted since `earlier`."""
        return {
            _decode_heading(entry).claim
            for kind in _MESSAGE_TYPES
            for entry in self.facts.changes(kind, earlier)
        }

    def _deadlines_may_have_moved(self, reviewed: ClaimsReviewed, earlier: Facts) -> bool:
        """Return whether a statement's date, a holiday or a setting changed since the review."""
        if digest_statement_dates(self.books.pool.issued, reviewed.period) != reviewed.dates:
            return True
        return any(self.facts.changes(kind, earlier) for kind in (HolidayDeclared, SettingsChanged))

    def _read_stream(self, kind: type[ClaimFact]) -> list[LogEntry]:
        """Return every stored message of one type, including lower revisions and retracted ones."""
        return self.facts.log.stream(fact_stream(kind), self.facts.known.position)

    def _find_messages(self, kind: type[ClaimFact], claim_ids: set[str]) -> list[LogEntry]:
        """Return the stored messages of one type that are about the given claims."""
        names = [lookup_name(kind.TYPE, claim_id) for claim_id in claim_ids]
        # A lookup name is a short hash, so it can also lead to another claim's message.
        candidates = self.facts.look_up(kind, names)
        return [entry for entry in candidates if _decode_heading(entry).claim in claim_ids]

    def _load(self, entries_by_type: Mapping[type[ClaimFact], list[LogEntry]]) -> None:
        """Build claims from stored messages. A claim that was already loaded is kept as it is."""
        claims: dict[str, Claim] = {}
        for field_name, (stored_type, decoded_type) in _MESSAGE_FIELDS.items():
            entries = entries_by_type[stored_type]
            self._index_subjects(entries)
            for message in self.facts.current_among(decoded_type, entries).values():
                if message.fact.date <= self._until:
                    claim = claims.setdefault(message.fact.claim, Claim(message.fact.claim))
                    setattr(claim, field_name, message)
        self._claims = claims | self._claims

    def _index_subjects(self, entries: list[LogEntry]) -> None:
        """Remember which claimant, category and period each message gives its claim."""
        for heading in map(_decode_heading, entries):
            if heading.period:
                subject = lookup_name("subject", heading.claimant, heading.category, heading.period)
                self._subjects_by_claim[heading.claim].add(subject)
                self._claims_by_subject[subject].add(heading.claim)
