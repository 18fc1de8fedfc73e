"""Where each claim stands, from its filing to an approved amount with shares (DC 10.2)."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from datetime import date

from ledger.domain.billing_period import Cutoff
from ledger.domain.obligations import StartedClaim
from ledger.errors import Held
from ledger.rules import claims as rules
from ledger.rules.calendar import Interval, a_year_after, trading_dates
from ledger.rules.claims import FALLEN, Coverage, Verdict
from ledger.rules.money import ZERO
from ledger.settlement.books.books import Books
from ledger.settlement.books.started_claims import history_of
from ledger.settlement.claims.claim import SUSPENDED, Claim
from ledger.settlement.claims.intervals import TOO_OLD, Assessment, Request, assess
from ledger.settlement.claims.papers import Papers, dates_out_of_order
from ledger.settlement.claims.pricing import price
from ledger.settlement.claims.register import Register
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.market import Market
from ledger.store.log import Log


def date_problems(log: Log) -> list[str]:
    """A line for each open claim whose dates are out of order."""
    facts = Facts(log)
    register = Register(facts, Books(log, facts.known.position))
    return list(dates_out_of_order(facts, register.claims(register.open_names()).values()))


class Review:
    """Reviews claims as of a date."""

    def __init__(self, market: Market, register: Register, on: date) -> None:
        self.market, self.register, self.books = market, register, register.books
        self._papers = Papers(market.facts, register.books, on)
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
            duplicate.verdict = Verdict(
                "duplicate", f"{first.id} stands for the same claimant, category and period"
            )
        self._pay_each_interval_once([claim for claim in claims if not self._is_fixed(claim)])

    def _find_rivals(self, claims: Collection[Claim]) -> None:
        names = self.register.with_the_same_subject(claim.id for claim in claims)
        self._started, self._rivals = self.register.started(names), {claim.subject: [] for claim in claims}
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

        standing = [claim for claim in self._rivals.get(subject, ()) if claim.state not in FALLEN]
        return {claim.id: claim for claim in sorted(standing, key=precedence)}

    def _duplicates(self) -> list[tuple[Claim, Claim]]:
        """Each, with the claim that bars it."""
        found = []
        for standing in map(self._standing, self._rivals):
            found += [
                (standing[n], next(iter(standing.values()))) for n in rules.duplicates(_named(standing))
            ]
        return found

    def _supplemented(self, claim: Claim) -> list[Claim]:
        standing = self._standing(claim.subject)
        return [standing[name] for name in rules.supplemented(claim.id, _named(standing)) if name in standing]

    def _to_assess(self, claims: Iterable[Claim], priced: Collection[str]) -> list[Claim]:
        """Reading a claim's intervals is slow, so only those whose amount is wanted or that may be too old."""
        barred = {duplicate.id for duplicate, first in self._duplicates() if self._is_fixed(first)}
        chosen: dict[str, Claim] = {}
        for claim in claims:
            if not claim.filing or claim.state in FALLEN or claim.id in barred:
                continue
            partly_old = claim.filing.date > a_year_after(trading_dates(claim.filing.period)[0])
            if (claim.state == "approved" and claim.id in priced) or (partly_old and not claim.upstream):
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
            for claim, assessment in zip(
                some, _assess(self.market, self.books, period, requests), strict=True
            ):
                claim.assessment = assessment
                if claim.upstream:
                    continue  # its intervals only say what it pays for
                if not assessment.counted and any(each.excluded == TOO_OLD for each in assessment.intervals):
                    claim.verdict = Verdict("waived", f"every interval was {TOO_OLD}")
                elif claim.state == "approved" and claim.decided:
                    claim.verdict = price(claim, claim.decided.fact, assessment)

    def _covered_before(self, claim: Claim) -> dict[str, Coverage]:
        """A supplement covers only what the claims before it do not."""
        return {
            each.id: self._paid_for(self._started[each.id], claim)
            if self._is_fixed(each)
            else covered_by(each)
            for each in self._supplemented(claim)
        }

    def _paid_for(self, started: StartedClaim, *others: Claim) -> Coverage:
        """A run of edition 1 did not record it, so it is read as that run found it, if the others need it."""
        if started.covers is not None:
            return started.covers
        log, name = self.books.log, started.claim
        position = max(at for at, each in history_of(self.books, [name]) if each.basis != SUSPENDED)
        facts, books = self.market.facts.at(Cutoff(position)), Books(log, position)
        filing = Register(facts, books).claims([name]).get(name, Claim(name)).filing
        resources = {resource for claim in others if claim.filing for resource in claim.filing.resources}
        if not filing or resources.isdisjoint(filing.resources):
            return {}
        return _assess(Market(facts), books, filing.period, [Request(filing)])[0].covers

    def _pay_each_interval_once(self, claims: Sequence[Claim]) -> None:
        """A claim that would be paid for a resource's interval again waits for the other to give it up."""
        paying = [
            claim for claim in claims if claim.state == "approved" and claim.amount and covered_by(claim)
        ]
        for period in sorted({claim.place_in_queue[0] for claim in paying}):
            waiting = [claim for claim in paying if claim.place_in_queue[0] == period]
            holders = self._holders(period, waiting)
            waiting.sort(key=lambda claim: (claim.id not in holders, claim.place_in_queue))
            # A revised claim may give up what another one needs, so take the first that is clear until none is.
            while clear := next((claim for claim in waiting if not _clash(claim, holders)), None):
                holders[clear.id] = covered_by(clear)
                waiting.remove(clear)
            for claim in waiting:
                claim.verdict = Verdict("waiting", _clash(claim, holders))

    def _holders(self, period: str, claimants: Sequence[Claim]) -> dict[str, Coverage]:
        """What started claims are paid for in a period, less those that the next statement refunds in full."""
        started = self.register.started(self.register.filed_for(period))
        started = {
            name: each for name, each in started.items() if each.last_period and each.for_period == period
        }
        claims, holders = self.register.claims(started), {}
        for name, each in started.items():
            if (claim := claims.get(name)) and (claim.basis == each.basis or not is_withdrawn(claim, period)):
                holders[name] = self._paid_for(each, *claimants)
        return holders


def is_suspended(claim: Claim) -> bool:
    """Whether a started claim was revised into one that is approved, and cannot be priced yet."""
    return bool(claim.state == "waiting" and claim.terms and claim.approval_date and claim.amount != ZERO)


def is_withdrawn(claim: Claim, period: str) -> bool:
    """Whether a started claim was revised so that it pays nothing for a period."""
    if claim.state == "approved":
        return claim.amount == ZERO or claim.place_in_queue[0] != period
    return not is_suspended(claim)


def covered_by(claim: Claim) -> Coverage:
    return claim.assessment.covers if claim.assessment else {}


def _named(claims: dict[str, Claim]) -> dict[str, str | None]:
    return {name: claim.terms.supplements if claim.terms else None for name, claim in claims.items()}


def _clash(claim: Claim, holders: dict[str, Coverage]) -> str:
    for name, covered in holders.items():
        if name != claim.id and (both := rules.paid_twice(covered_by(claim), covered)):
            return (
                f"claim {name} is paid for {both[0]} at {Interval(both[1])}, and no interval is paid for twice;"
                f" revise or retract {name}"
            )
    return ""


def _assess(market: Market, books: Books, period: str, requests: Sequence[Request]) -> list[Assessment]:
    final = books.period(period).final
    try:
        return assess(market, period, bool(final and final.run.allow_gaps), requests)
    except Held as held:
        return [Assessment(lacks=held.reasons) for _ in requests]
