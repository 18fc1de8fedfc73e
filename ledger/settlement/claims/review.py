"""Where each claim stands, from its filing to an approved amount with shares (DC 10.2)."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import date

from ledger.domain.obligations import StartedClaim
from ledger.rules import claims as rules
from ledger.rules.claims import DISMISSED_STATES, ClaimVerdict, Coverage
from ledger.rules.deadlines import is_partly_old
from ledger.settlement.books.books import Books
from ledger.settlement.claims.claim import Claim
from ledger.settlement.claims.filing import Papers, dates_out_of_order
from ledger.settlement.claims.intervals import TOO_OLD, Assessment, Request, assess
from ledger.settlement.claims.paid_once import paid_for, pay_each_interval_once
from ledger.settlement.claims.pricing import price
from ledger.settlement.claims.register import ClaimRegister
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.market import Market
from ledger.store.log import Log
from ledger.version import EDITION

Assessor = Callable[[Market, str, bool, Sequence[Request]], list[Assessment]]


def date_problems(log: Log) -> list[str]:
    """A line for each open claim whose dates are out of order."""
    facts = Facts(log)
    register = ClaimRegister(facts, Books(log, facts.known.position))
    return list(dates_out_of_order(register, register.claims(register.open_names())))


class ClaimReview:
    """Reviews claims as of a date."""

    def __init__(
        self,
        market: Market,
        register: ClaimRegister,
        on: date,
        assessor: Assessor = assess,
        edition: int = EDITION,
    ) -> None:
        self.market, self.register, self._assessor = market, register, assessor
        self._papers = Papers(market.facts, register.books, on, edition)
        self._rivals: dict[tuple[str, ...], list[Claim]] = {}  # by subject
        self._started: dict[str, StartedClaim] = {}

    def review(self, priced: Collection[Claim], unpriced: Collection[Claim] = ()) -> None:
        """Give each its verdict. Those to be priced also get their amount and weights, if they are approved."""
        chosen = {claim.id: claim for claim in (*priced, *unpriced)}
        self._find_rivals(chosen.values())
        rivals = [claim for some in self._rivals.values() for claim in some]
        claims = [claim for claim in rivals if claim.id in chosen or not self._is_fixed(claim)]
        for claim in claims:
            claim.verdict = self._papers.judge(claim)
        self.assess(self._to_assess(claims, {claim.id for claim in priced}))
        for duplicate, first in self._duplicates():
            duplicate.verdict = ClaimVerdict(
                "duplicate", f"{first.id} stands for the same claimant, category and period"
            )
        pay_each_interval_once(
            self.register, [claim for claim in claims if not self._is_fixed(claim)]
        )

    def _find_rivals(self, claims: Collection[Claim]) -> None:
        names = self.register.with_the_same_subject(claim.id for claim in claims)
        self._started, self._rivals = (
            self.register.started(names),
            {claim.subject: [] for claim in claims},
        )
        for claim in self.register.claims(names).values():
            if claim.subject in self._rivals:
                self._rivals[claim.subject].append(claim)

    def _is_fixed(self, claim: Claim) -> bool:
        """Whether it has started, and has not been revised since."""
        return claim.id in self._started and self._started[claim.id].basis == claim.basis

    def _standing(self, subject: tuple[str, ...]) -> dict[str, Claim]:
        """The claims for a subject that have not fallen. One that has started comes first, then the earliest."""

        def precedence(claim: Claim) -> tuple[bool, bool, date, str]:
            has_started = claim.id in self._started and self._started[claim.id].basis
            return (
                not self._is_fixed(claim),
                not has_started,
                claim.terms.date if claim.terms else date.max,
                claim.id,
            )

        standing = [
            claim for claim in self._rivals.get(subject, ()) if claim.state not in DISMISSED_STATES
        ]
        return {claim.id: claim for claim in sorted(standing, key=precedence)}

    def _duplicates(self) -> list[tuple[Claim, Claim]]:
        """Each, with the claim that bars it."""
        found = []
        for standing in map(self._standing, self._rivals):
            for name in rules.duplicates(_supplements(standing)):
                found.append((standing[name], next(iter(standing.values()))))
        return found

    def _supplemented(self, claim: Claim) -> list[Claim]:
        standing = self._standing(claim.subject)
        names = rules.supplemented(claim.id, _supplements(standing))
        return [standing[name] for name in names if name in standing]

    def _to_assess(self, claims: Iterable[Claim], priced: Collection[str]) -> list[Claim]:
        """Reading a claim's intervals is slow, so only those whose amount is wanted or that may be too old."""
        barred = {duplicate.id for duplicate, first in self._duplicates() if self._is_fixed(first)}
        chosen: dict[str, Claim] = {}
        for claim in claims:
            if not claim.filing or claim.state in DISMISSED_STATES or claim.id in barred:
                continue
            partly_old = is_partly_old(claim.filing.period, claim.filing.date)
            if (claim.state == "approved" and claim.id in priced) or (
                partly_old and not claim.upstream
            ):
                earlier = [each for each in self._supplemented(claim) if not self._is_fixed(each)]
                chosen |= {each.id: each for each in (claim, *earlier)}
        return list(chosen.values())

    def assess(self, claims: Iterable[Claim]) -> None:
        """Read their intervals, and price those that are approved. A supplement comes after what it supplements."""
        batches: dict[tuple[int, str], list[Claim]] = defaultdict(list)
        for claim in claims:
            if claim.filing:
                batches[len(self._supplemented(claim)), claim.filing.period].append(claim)
        for (_, period), some in sorted(batches.items()):
            requests = [Request(c.filing, self._covered_before(c)) for c in some if c.filing]
            assessments = self._assessor(
                self.market, period, self.register.allowed_gaps(period), requests
            )
            for claim, assessment in zip(some, assessments, strict=True):
                claim.assessment = assessment
                if not claim.upstream:  # whose intervals only say what it pays for
                    claim.verdict = _in_view_of(claim, assessment)

    def _covered_before(self, claim: Claim) -> dict[str, Coverage]:
        """A supplement covers only what the claims before it do not."""
        covered = {}
        for each in self._supplemented(claim):
            is_fixed = self._is_fixed(each)
            covered[each.id] = (
                paid_for(self.register, self._started[each.id], [claim])
                if is_fixed
                else each.covers
            )
        return covered


def _in_view_of(claim: Claim, assessment: Assessment) -> ClaimVerdict:
    if not assessment.counted and any(each.excluded == TOO_OLD for each in assessment.intervals):
        return ClaimVerdict("waived", f"every interval was {TOO_OLD}")
    if claim.state == "approved" and claim.decided:
        return price(claim, claim.decided.fact, assessment)
    return claim.verdict


def _supplements(claims: dict[str, Claim]) -> dict[str, str | None]:
    return {
        name: claim.terms.supplements if claim.terms else None for name, claim in claims.items()
    }
