"""Judge a claim by its own messages and deadlines, without intervals or other claims (DC 10.2)."""

from collections.abc import Iterable, Iterator
from datetime import date

from ledger.diagnostics import Diagnostic
from ledger.errors import Held
from ledger.messages.facts import ClaimFact, ClaimFiled
from ledger.rules import claims as rules
from ledger.rules.calendar import trading_dates
from ledger.rules.claims import ClaimVerdict, FilingDates
from ledger.rules.deadlines import Deadline, Deadlines
from ledger.settlement.books.books import Books
from ledger.settlement.claims.claim import Claim
from ledger.settlement.claims.pricing import approve_if_shareable
from ledger.settlement.claims.register import ClaimRegister
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.holidays import Holidays
from ledger.store.log import Log

_NOT_FILED = Diagnostic(
    "claim_not_filed",
    "the claim has not been filed",
    hint="send wesm.claim.filed, or retract the other messages if their claim id is mistyped",
)
_NOT_DOCUMENTED = Diagnostic(
    "claim_not_documented",
    "the claim was decided, but its documents are not recorded as complete",
    hint="send wesm.claim.documented",
)


class FilingJudge:
    """Judges claims as of the date `on`, by one edition of the rules."""

    def __init__(self, facts: Facts, books: Books, on: date, edition: int) -> None:
        """Prepare to judge filings as of the date `on`.

        `edition` is the version of the ledger's calculation rules, so that an old run replays as it
        was made.
        """
        self._facts = facts
        self._books = books
        self._on = on
        self._edition = edition
        self._holidays = Holidays(facts)

    def judge(self, claim: Claim) -> ClaimVerdict:
        """Return the claim's verdict. An upstream claim also gets its amount and weights."""
        if conflicts := claim.conflicting_messages:
            return ClaimVerdict("waiting", self._facts.describe_conflict(conflicts[0]))
        if claim.upstream:
            claim.amount = claim.upstream.fact.amount
            claim.weights = claim.upstream.fact.weights
            if problem := check_date_order(self._facts, claim):
                return ClaimVerdict("waiting", problem)
            return approve_if_shareable(claim)
        if not claim.filed:
            return ClaimVerdict("waiting", _NOT_FILED)
        try:
            return self._judge_filing(claim, claim.filed.fact)
        except Held as held:
            # The deadlines depend on a setting or a holiday whose messages conflict.
            return ClaimVerdict("waiting", held.diagnostics[0])

    def _judge_filing(self, claim: Claim, filed: ClaimFiled) -> ClaimVerdict:
        """Check the dates of a claim filed here, and then find which step it has reached."""
        deadlines = self._deadlines_for(filed.period)
        dates = self._collect_dates(claim, filed, deadlines)
        if dismissal := rules.find_dismissal(dates):
            return dismissal
        if problem := check_date_order(self._facts, claim):
            return ClaimVerdict("waiting", problem)
        if uncertainty := rules.find_uncertain_deadline(dates):
            return uncertainty
        if not dates.documented:
            if claim.decided:
                return ClaimVerdict("waiting", _NOT_DOCUMENTED, "documents", dates.document_by.day)
            return ClaimVerdict("filed", None, "documents", dates.document_by.day)
        if not claim.decided:
            decide_by = filed.decide_by or deadlines.to_decide(dates.documented, filed.category).day
            return ClaimVerdict("documented", None, "decision", decide_by)
        if not dates.file_by:
            return ClaimVerdict("waiting", _describe_missing_statement(filed.period))
        return ClaimVerdict("approved")

    def _deadlines_for(self, period: str) -> Deadlines:
        """Return the calendar that counts the deadlines of claims on a period."""
        settings = self._facts.settings(period)
        if self._edition == 1:
            # The first edition took each estimated holiday as certain.
            return Deadlines(self._holidays.is_expected, settings)
        return Deadlines(self._holidays.is_certain, settings, self._holidays.estimates_near)

    def _collect_dates(self, claim: Claim, filed: ClaimFiled, deadlines: Deadlines) -> FilingDates:
        """Return the dates of the claim's steps, with their deadlines.

        A deadline in the filing comes from a price-mitigation order, and replaces the usual one
        (DC 10.1.1).
        """
        if filed.file_by:
            file_by: Deadline | None = Deadline.on(filed.file_by)
        else:
            statement_date = self._books.pool.issued.get(filed.period, filed.statement_date)
            file_by = deadlines.to_file(filed.category, filed.period, statement_date)
        if filed.document_by:
            document_by = Deadline.on(filed.document_by)
        else:
            document_by = deadlines.to_document(filed.date)
        decision = claim.decided.fact if claim.decided else None
        return FilingDates(
            today=self._on,
            filed=filed.date,
            file_by=file_by,
            documented=claim.documented.fact.date if claim.documented else None,
            document_by=document_by,
            disapproved=decision.date if decision and not decision.approved else None,
        )


def describe_open_claim_dates(log: Log) -> list[Diagnostic]:
    """Report each open claim in the log whose dates are out of order."""
    facts = Facts(log)
    register = ClaimRegister(facts, Books(log, facts.known.position))
    claims = register.claims(register.find_open_ids())
    return list(find_dates_out_of_order(register, claims.values()))


def find_dates_out_of_order(
    register: ClaimRegister, claims: Iterable[Claim]
) -> Iterator[Diagnostic]:
    """Report each of the claims whose dates are out of order, and say whether it was billed."""
    for claim in claims:
        if problem := check_date_order(register.facts, claim):
            # Release 0.1.0 did not check the order.
            outcome = "was billed all the same" if register.is_fixed(claim) else "is not billed"
            yield problem.located(f"claim {claim.id} {outcome}")


def check_date_order(facts: Facts, claim: Claim) -> Diagnostic | None:
    """Report a step that is dated before the previous step, or before the period claimed."""
    if not claim.terms:
        return None
    messages = claim.messages
    index = rules.find_date_out_of_order(claim.period, [message.fact.date for message in messages])
    if index is None:
        return None
    if index == 0:
        earlier = f"the period {claim.period} began on {trading_dates(claim.period)[0]}"
    else:
        earlier = f"it was {_describe_step(messages[index - 1].fact)}"
    wrong = messages[index]
    return Diagnostic(
        "claim_dates_out_of_order",
        "the claim's dates are out of order",
        f"According to {facts.senders[wrong.receipt]}, it was {_describe_step(wrong.fact)},"
        f" before {earlier}.",
        "send the right date with a higher revision",
        {"claim": claim.id, "type": wrong.fact.TYPE, "date": str(wrong.fact.date)},
    )


def _describe_step(fact: ClaimFact) -> str:
    """Return a phrase such as "filed on 2025-01-20". The verb ends the message's type."""
    verb = fact.TYPE.rpartition(".")[2]
    return f"{verb} on {fact.date}"


def _describe_missing_statement(period: str) -> Diagnostic:
    return Diagnostic(
        "claim_needs_final_statement",
        f"{period} has no final statement to count the filing deadline from",
        hint=f"settle {period}; if this ledger will never settle it, send wesm.claim.filed again"
        " with `statement_date` and a higher revision",
        values={"period": period},
    )
