"""Where each claim stands, from its filing to an approved amount with shares (DC 10.2)."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from hashlib import sha256
from typing import Any, Literal

import msgspec

from ledger.domain.billing_period import Cutoff
from ledger.errors import Held
from ledger.messages.codec import from_store, to_wire
from ledger.messages.facts import ClaimDecided, ClaimDocumented, ClaimFact, ClaimFiled, CompensationApproved
from ledger.rules import compensation
from ledger.rules.calendar import a_year_after, last_day, trading_dates
from ledger.rules.categories import LETTER
from ledger.rules.deadlines import Deadlines
from ledger.rules.money import ZERO, Money, Quantity
from ledger.settlement.books.books import Books
from ledger.settlement.claims.intervals import OUTRANKED, TOO_OLD, Assessment, assess
from ledger.settlement.facts.facts import Facts, RecordedFact
from ledger.settlement.trading.market import Market
from ledger.store.log import Log

State = Literal["filed", "documented", "approved", "waiting", "disapproved", "waived", "lapsed", "duplicate"]
FALLEN: tuple[State, ...] = ("disapproved", "waived", "lapsed", "duplicate")


class Approval(CompensationApproved, kw_only=True, frozen=True):
    """An approval whose shares stay unread until they are needed, so that old claims cost a run little."""

    shares: msgspec.Raw  # type: ignore[assignment]

    def check(self) -> None:
        """It was checked when it was taken in."""

    @property
    def weights(self) -> dict[str, Quantity]:
        return msgspec.json.decode(self.shares, type=dict[str, Quantity], dec_hook=from_store)


@dataclass
class Claim:
    """The messages about one claim, and what a review made of them."""

    id: str
    upstream: RecordedFact[Approval] | None = None
    filed: RecordedFact[ClaimFiled] | None = None
    documented: RecordedFact[ClaimDocumented] | None = None
    decided: RecordedFact[ClaimDecided] | None = None

    state: State = "waiting"
    reason: str = ""
    next_step: str = ""
    deadline: date | None = None
    amount: Money | None = None
    weights: Mapping[str, Quantity] = field(default_factory=dict)
    assessment: Assessment | None = None

    @property
    def messages(self) -> list[RecordedFact[ClaimFact]]:
        """An approval from upstream replaces any papers filed here under the same id."""
        recorded = [self.upstream] if self.upstream else [self.filed, self.documented, self.decided]
        return [each for each in recorded if each]

    @property
    def terms(self) -> Approval | ClaimFiled | None:
        recorded = self.upstream or self.filed
        return recorded.fact if recorded else None

    @property
    def approval_date(self) -> date | None:
        """The earliest that any standing message gives, even one in a tie."""
        decisions = [self.upstream] if self.upstream else [self.decided] if self.decided else []
        facts = [each.fact for recorded in decisions for each in (recorded, *recorded.rivals)]
        return min((fact.date for fact in facts if getattr(fact, "approved", True)), default=None)

    @cached_property
    def basis(self) -> str:
        """A hash of what was said. A higher revision alone changes it, and so has the claim priced afresh."""
        said = [each.fact for recorded in self.messages for each in (recorded, *recorded.rivals)]
        return sha256(msgspec.json.encode(said, enc_hook=to_wire, order="sorted")).hexdigest()[:32]

    def conclude(
        self, state: State, reason: str = "", next_step: str = "", deadline: date | None = None
    ) -> None:
        self.state, self.reason, self.next_step, self.deadline = state, reason, next_step, deadline


def gather(facts: Facts, until: date = date.max) -> dict[str, Claim]:
    """Every claim that a message dated by then names."""
    claims: dict[str, Claim] = {}
    kinds: dict[str, Any] = {
        "upstream": Approval,
        "filed": ClaimFiled,
        "documented": ClaimDocumented,
        "decided": ClaimDecided,
    }
    for name, kind in kinds.items():
        for recorded in facts.best(kind).values():
            if recorded.fact.date <= until:
                setattr(claims.setdefault(recorded.fact.claim, Claim(recorded.fact.claim)), name, recorded)
    return dict(sorted(claims.items()))


def _out_of_order(facts: Facts, claim: Claim) -> str:
    if claim.upstream or not claim.filed:
        return ""
    name, earlier = f"the start of {claim.filed.fact.period}", trading_dates(claim.filed.fact.period)[0]
    for recorded in claim.messages:
        step = recorded.fact.TYPE.rpartition(".")[2]
        if recorded.fact.date < earlier:
            return (
                f"dates out of order: {facts.senders[recorded.receipt]} has it {step} on {recorded.fact.date},"
                f" before {name} on {earlier}; send the right date with a higher revision"
            )
        name, earlier = f"it was {step}", recorded.fact.date
    return ""


def date_problems(log: Log, position: int | None = None) -> list[str]:
    """A line for each claim whose dates are out of order."""
    facts = Facts(log, None if position is None else Cutoff(position))
    problems = {name: _out_of_order(facts, claim) for name, claim in gather(facts).items()}
    return [f"claim {name} is not billed: {problem}" for name, problem in problems.items() if problem]


class Review:
    """Reviews claims as of a date. Without `pricing`, an approved claim's intervals are left unread."""

    def __init__(self, market: Market, books: Books, on: date, pricing: bool = True) -> None:
        self.market, self.facts, self.books, self.on = market, market.facts, books, on
        self.pricing = pricing

    def review(self, chosen: Iterable[Claim], everyone: Iterable[Claim]) -> None:
        """Set the state of the chosen claims, and the amount and weights of those that are approved."""
        turns, chosen = self.books.obligations.turns, {claim.id: claim for claim in chosen}.values()
        rivals: dict[object, list[Claim]] = defaultdict(list)
        for claim in everyone:
            rivals[_subject(claim)].append(claim)
        groups = [rivals[subject] for subject in dict.fromkeys(map(_subject, chosen))]
        wanted = {claim.id for claim in chosen}
        fixed = {c.id for group in groups for c in group if c.id in turns and turns[c.id].basis == c.basis}
        to_review = [
            claim for group in groups for claim in group if claim.id in wanted or claim.id not in fixed
        ]
        for claim in to_review:
            try:
                self._review_filing(claim)
            except Held as held:
                claim.conclude("waiting", held.reasons[0])
        barred = {_subject(c) for group in groups for c in group if c.id in fixed}
        self.assess([c for c in to_review if _subject(c) not in barred and self._needs_intervals(c)])
        started = {name for name, turn in turns.items() if turn.basis}
        for group in groups:
            # Nothing is paid twice: the first claim that stands bars the rest. One that has started is first.
            standing = [claim for claim in group if claim.state not in FALLEN]
            standing.sort(
                key=lambda c: (c.id not in fixed, c.id not in started, c.terms and c.terms.date, c.id)
            )
            for claim in standing[1:]:
                claim.conclude(
                    "duplicate", f"{standing[0].id} stands for the same claimant, category and period"
                )

    def _needs_intervals(self, claim: Claim) -> bool:
        if claim.upstream or not claim.filed or claim.state in FALLEN:
            return False
        partly_old = claim.filed.fact.date > a_year_after(trading_dates(claim.filed.fact.period)[0])
        return (claim.state == "approved" and self.pricing) or partly_old

    def _review_filing(self, claim: Claim) -> None:
        for recorded in claim.messages:
            self.facts.undisputed(recorded)
        if claim.upstream:
            claim.amount, claim.weights = claim.upstream.fact.amount, claim.upstream.fact.weights
            return self._approve(claim)
        if not claim.filed:
            return claim.conclude("waiting", "it has not been filed; send wesm.claim.filed")
        filed, documented = claim.filed.fact, claim.documented and claim.documented.fact.date
        deadlines = Deadlines(self.facts.is_holiday, self.facts.settings(filed.period))
        file_by = self._file_by(filed, deadlines)
        document_by = filed.document_by or deadlines.to_document(filed.date)
        if file_by and filed.date > file_by:
            return claim.conclude("waived", f"it was filed on {filed.date}, after {file_by} (DC 10.2.1)")
        if claim.decided and not claim.decided.fact.approved:
            return claim.conclude("disapproved", f"it was disapproved on {claim.decided.fact.date}")
        if (documented or self.on) > document_by:
            return claim.conclude("lapsed", f"its documents were not complete by {document_by} (DC 10.2.2)")
        if problem := _out_of_order(self.facts, claim):
            return claim.conclude("waiting", problem)
        if not documented:
            reason = "it lacks its documents (wesm.claim.documented)" if claim.decided else ""
            return claim.conclude("waiting" if reason else "filed", reason, "documents", document_by)
        if not claim.decided:
            decide_by = filed.decide_by or deadlines.to_decide(documented, filed.category)
            return claim.conclude("documented", "", "decision", decide_by)
        if not file_by:
            remedy = (
                "settle that period or, if this ledger never will, revise the claim with `statement_date`"
            )
            return claim.conclude("waiting", f"it lacks the final statement of {filed.period}; {remedy}")
        return claim.conclude("approved")

    def _file_by(self, filed: ClaimFiled, deadlines: Deadlines) -> date | None:
        if LETTER[filed.category] == "b":
            return a_year_after(last_day(filed.period))
        issued = self.books.pool.issued.get(filed.period, filed.statement_date)
        return filed.file_by or (issued and deadlines.to_file(issued))

    def assess(self, claims: Iterable[Claim]) -> None:
        by_period: dict[str, list[Claim]] = defaultdict(list)
        for claim in claims:
            if claim.filed:
                by_period[claim.filed.fact.period].append(claim)
        for period, some in by_period.items():
            final = self.books.period(period).final
            filings = [claim.filed.fact for claim in some if claim.filed]
            try:
                assessments = assess(self.market, period, bool(final and final.run.allow_gaps), filings)
            except Held as held:
                assessments = [Assessment(lacks=held.reasons) for _ in some]
            for claim, assessment in zip(some, assessments, strict=True):
                claim.assessment = assessment
                if not assessment.counted and any(each.excluded == TOO_OLD for each in assessment.intervals):
                    claim.conclude("waived", f"every interval was {TOO_OLD}")
                elif claim.state == "approved" and claim.decided:
                    self._price(claim, claim.decided.fact, assessment)

    def _price(self, claim: Claim, decision: ClaimDecided, assessment: Assessment) -> None:
        counted, lacks = assessment.counted, assessment.lacks
        if decision.amount is None:
            lacks = lacks + [
                f"{what} for {i.resource} at {i.interval_end}" for i in counted for what in i.lacks
            ]
        if lacks:
            more = f" (and {len(lacks) - 1:,} more)" if len(lacks) > 1 else ""
            return claim.conclude("waiting", f"it lacks {lacks[0]}{more}")
        if not counted:
            return self._nothing_counts(claim, assessment)
        claim.amount = decision.amount
        if claim.amount is None:
            paid = [
                (each.eligible, each.price_paid)
                for each in counted
                if each.eligible and each.price_paid is not None
            ]
            cost = decision.cost_per_mwh or Quantity()
            claim.amount = compensation.claim_amount(paid, cost, decision.start_stop_cost or ZERO)
        claim.weights = {customer: Quantity(mwh) for customer, mwh in sorted(assessment.withdrawal.items())}
        return self._approve(claim)

    @staticmethod
    def _nothing_counts(claim: Claim, assessment: Assessment) -> None:
        """Only an outranked claim is settled. A report or a registration may yet come for the others."""
        if not assessment.has_dispatch:
            reason = "it lacks dispatch data, conditions or an intervention for its resources"
            return claim.conclude("waiting", reason)
        assert claim.terms
        causes = {i.excluded or "" for i in assessment.intervals if claim.terms.category in i.conditions}
        settled = causes and all(cause.startswith(OUTRANKED) for cause in causes)
        why = "; ".join(sorted(causes)) or f"none has the {claim.terms.category} condition"
        claim.amount = ZERO
        return claim.conclude(
            "approved" if settled else "waiting", f"no interval counts, so it bills nothing: {why}"
        )

    @staticmethod
    def _approve(claim: Claim) -> None:
        if claim.amount and not any(claim.weights.values()):
            return claim.conclude(
                "waiting", "there is nobody to share it; send the shares, or the customers' readings"
            )
        return claim.conclude("approved")


def _subject(claim: Claim) -> object:
    terms = claim.terms
    return (terms.claimant, terms.category, terms.period) if terms else claim.id
