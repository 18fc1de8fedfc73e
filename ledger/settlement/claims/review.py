"""Review claims together: their filings, duplicates, amounts and overlaps (DC 10.2)."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import date

from ledger.diagnostics import Diagnostic
from ledger.rules import claims as rules
from ledger.rules.claims import DISMISSED_STATES, ClaimVerdict, Coverage
from ledger.rules.deadlines import is_partly_old
from ledger.settlement.claims.claim import Claim
from ledger.settlement.claims.filing import FilingJudge
from ledger.settlement.claims.intervals import TOO_OLD, Assessment, AssessmentRequest, assess
from ledger.settlement.claims.paid_once import hold_overlapping_claims, read_coverage
from ledger.settlement.claims.pricing import price_claim
from ledger.settlement.claims.register import ClaimRegister
from ledger.settlement.trading.market import Market
from ledger.version import EDITION

# The signature of `assess`. Reports replace it with a version that caches its results.
Assessor = Callable[[Market, str, bool, Sequence[AssessmentRequest]], list[Assessment]]

_ALL_TOO_OLD = Diagnostic(
    "claim_filed_late",
    "the claim was filed more than a year after the trading date of every interval",
    "A late claim is waived (DC 10.2.1 b).",
    "if the date is wrong, send wesm.claim.filed again with a higher revision",
)


class ClaimReview:
    """Reviews claims as of the date `on`, and writes the results into the `Claim` objects."""

    def __init__(
        self,
        market: Market,
        register: ClaimRegister,
        on: date,
        assessor: Assessor = assess,
        edition: int = EDITION,
    ) -> None:
        self._market = market
        self._register = register
        self._assessor = assessor
        self._judge = FilingJudge(market.facts, register.books, on, edition)
        self._claims_by_subject: dict[tuple[str, ...], list[Claim]] = {}

    def review(self, priced: Collection[Claim], unpriced: Collection[Claim] = ()) -> None:
        """Give each claim its verdict. An approved claim in `priced` also gets its amount.

        Other claims with the same subject are judged too, since they decide which is a duplicate.
        """
        requested = {claim.id: claim for claim in (*priced, *unpriced)}
        self._load_same_subject(requested.values())
        claims = [
            claim
            for group in self._claims_by_subject.values()
            for claim in group
            if claim.id in requested or not self._register.is_fixed(claim)
        ]
        for claim in claims:
            claim.verdict = self._judge.judge(claim)
        self.assess(self._select_for_assessment(claims, {claim.id for claim in priced}))
        for duplicate, first in self._find_duplicates():
            duplicate.verdict = ClaimVerdict("duplicate", _describe_duplicate(first))
        not_fixed = [claim for claim in claims if not self._register.is_fixed(claim)]
        hold_overlapping_claims(self._register, not_fixed)

    def assess(self, claims: Iterable[Claim]) -> None:
        """Read the claims' intervals, and price those that are approved.

        Claims on one period are read together. A supplement is read after the claims that it
        supplements, because it excludes their intervals.
        """
        batches: dict[tuple[int, str], list[Claim]] = defaultdict(list)
        for claim in claims:
            if claim.filing:
                depth = len(self._list_supplemented(claim))
                batches[depth, claim.period].append(claim)
        for (_, period), batch in sorted(batches.items()):
            requests = [self._build_request(claim) for claim in batch]
            allow_gaps = self._register.allowed_gaps(period)
            assessments = self._assessor(self._market, period, allow_gaps, requests)
            for claim, assessment in zip(batch, assessments, strict=True):
                claim.assessment = assessment
                # An upstream claim's intervals show what it pays for, and do not set its amount.
                if not claim.upstream:
                    claim.verdict = _judge_intervals(claim, assessment)
                    self._hold_if_overlap_is_unknown(claim)

    def _hold_if_overlap_is_unknown(self, claim: Claim) -> None:
        """Make a supplement wait if it is priced by intervals that may already be paid for.

        That is so if it supplements a claim approved upstream whose own intervals are unknown.
        """
        if not claim.shares or not claim.decided or claim.decided.fact.amount is not None:
            return
        for earlier in self._list_supplemented(claim):
            if not earlier.upstream or not earlier.upstream.fact.amount:
                continue
            if earlier.filing and claim.covers.keys().isdisjoint(earlier.filing.resources):
                continue
            if not self._coverage_of(earlier, supplement=claim):
                claim.amount = None
                claim.verdict = ClaimVerdict("waiting", _describe_unknown_overlap(earlier))
                return

    def _load_same_subject(self, claims: Collection[Claim]) -> None:
        """Read every claim that has the claimant, category and period of one of these claims."""
        claim_ids = self._register.expand_to_possible_duplicates(claim.id for claim in claims)
        # Fill the cache of started claims with one query, instead of one for each claim.
        self._register.started(claim_ids)
        self._claims_by_subject = {claim.subject: [] for claim in claims}
        for claim in self._register.claims(claim_ids).values():
            if claim.subject in self._claims_by_subject:
                self._claims_by_subject[claim.subject].append(claim)

    def _rank_valid_claims(self, subject: tuple[str, ...]) -> dict[str, Claim]:
        """Return the undismissed claims of one claimant, category and period, by id.

        They are in order of precedence, so that the first one bars its duplicates.
        """
        group = self._claims_by_subject.get(subject, [])
        valid = [claim for claim in group if claim.state not in DISMISSED_STATES]
        return {claim.id: claim for claim in sorted(valid, key=self._precedence)}

    def _precedence(self, claim: Claim) -> tuple[bool, bool, date, str]:
        """Return the key that decides which of several duplicate claims is the valid one.

        First come claims that are billed and unchanged, then those billed and since revised, and
        then the others in order of submission.
        """
        submitted = claim.terms.date if claim.terms else date.max
        return not self._register.is_fixed(claim), not self._has_started(claim), submitted, claim.id

    def _has_started(self, claim: Claim) -> bool:
        """Return whether a final run has fixed the claim, and no later run has withdrawn it."""
        started = self._register.find_started(claim.id)
        return started is not None and bool(started.basis)

    def _find_duplicates(self) -> list[tuple[Claim, Claim]]:
        """Return each duplicate claim, paired with the claim that bars it."""
        pairs = []
        for subject in self._claims_by_subject:
            valid = self._rank_valid_claims(subject)
            supplements = _map_supplements(valid)
            named = {claim_id for claim_id in supplements.values() if claim_id}
            withdrawn = self._register.find_ever_with_subject(named - valid.keys(), subject)
            started = {claim.id for claim in valid.values() if self._has_started(claim)}
            for duplicate, first in rules.find_duplicates(supplements, withdrawn, started).items():
                pairs.append((valid[duplicate], valid[first]))
        return pairs

    def _list_supplemented(self, claim: Claim) -> list[Claim]:
        """Return the valid claims that a claim supplements, directly or through others."""
        valid = self._rank_valid_claims(claim.subject)
        claim_ids = rules.list_supplemented(claim.id, _map_supplements(valid))
        return [valid[claim_id] for claim_id in claim_ids if claim_id in valid]

    def _select_for_assessment(
        self, claims: Iterable[Claim], priced_ids: Collection[str]
    ) -> list[Claim]:
        """Return the claims whose intervals have to be read, which is slow.

        They are the approved claims to be priced, the claims whose intervals may be too old, and
        the claims that those supplement.
        """
        is_fixed = self._register.is_fixed
        barred = {duplicate.id for duplicate, first in self._find_duplicates() if is_fixed(first)}
        selected: dict[str, Claim] = {}
        for claim in claims:
            if claim.id in barred or not _needs_intervals(claim, claim.id in priced_ids):
                continue
            selected[claim.id] = claim
            for earlier in self._list_supplemented(claim):
                if not is_fixed(earlier):
                    selected[earlier.id] = earlier
        return list(selected.values())

    def _build_request(self, claim: Claim) -> AssessmentRequest:
        """Return the claim's filing, with the intervals of the claims that it supplements."""
        assert claim.filing
        covered = {
            earlier.id: self._coverage_of(earlier, supplement=claim)
            for earlier in self._list_supplemented(claim)
        }
        return AssessmentRequest(claim.filing, covered)

    def _coverage_of(self, claim: Claim, supplement: Claim) -> Coverage:
        """Return the intervals that a claim pays for: as recorded if fixed, or else as assessed.

        A claim is fixed if a final run has recorded its amount, with no revision since.
        `supplement` is the later claim that must not be paid for the same intervals.
        """
        started = self._register.find_started(claim.id)
        if started and self._register.is_fixed(claim):
            return read_coverage(self._register, started, [supplement])
        return claim.covers


def _needs_intervals(claim: Claim, wants_price: bool) -> bool:
    """Return whether the claim's amount or its verdict depends on reading its intervals."""
    if not claim.filing or claim.state in DISMISSED_STATES:
        return False
    if wants_price and claim.state == "approved":
        return True
    return not claim.upstream and is_partly_old(claim.filing.period, claim.filing.date)


def _judge_intervals(claim: Claim, assessment: Assessment) -> ClaimVerdict:
    """Waive a claim whose intervals are all too old, and price one that is approved."""
    has_old_interval = any(TOO_OLD in interval.diagnostics for interval in assessment.intervals)
    if has_old_interval and not assessment.counted:
        return ClaimVerdict("waived", _ALL_TOO_OLD)
    if claim.state == "approved" and claim.decided:
        return price_claim(claim, claim.decided.fact, assessment)
    return claim.verdict


def _map_supplements(claims: dict[str, Claim]) -> dict[str, str | None]:
    """Map each claim's id to the id of the claim that it supplements, if any."""
    return {
        claim_id: claim.terms.supplements if claim.terms else None
        for claim_id, claim in claims.items()
    }


def _describe_duplicate(first: Claim) -> Diagnostic:
    return Diagnostic(
        "duplicate_claim",
        f"claim {first.id} has the same claimant, category and period",
        hint=f"name {first.id} in this claim's `supplements`, or retract one of the two claims",
        values={"other_claim": first.id},
    )


def _describe_unknown_overlap(upstream_claim: Claim) -> Diagnostic:
    return Diagnostic(
        "supplement_needs_amount",
        f"the claim supplements {upstream_claim.id}, which was approved upstream with no intervals",
        "Pricing it by its own intervals could pay for them twice.",
        "send wesm.claim.decided again with the approved `amount` and a higher revision",
        {"other_claim": upstream_claim.id},
    )
