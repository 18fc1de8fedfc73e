"""What a claim's own messages make of it, before any interval or other claim is looked at (DC 10.2)."""

from collections.abc import Iterator, Mapping
from datetime import date

from ledger.errors import Held
from ledger.messages.facts import ClaimFiled
from ledger.rules import claims as rules
from ledger.rules.calendar import trading_dates
from ledger.rules.claims import ClaimVerdict, Filing
from ledger.rules.deadlines import Deadline, Deadlines
from ledger.settlement.books.books import Books
from ledger.settlement.claims.claim import Claim
from ledger.settlement.claims.pricing import shared
from ledger.settlement.claims.register import ClaimRegister
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.holidays import Holidays


class Papers:
    def __init__(self, facts: Facts, books: Books, on: date, edition: int) -> None:
        self.facts, self.books, self.on, self.holidays = facts, books, on, Holidays(facts)
        self.edition = edition

    def judge(self, claim: Claim) -> ClaimVerdict:
        if claim.ties:
            return ClaimVerdict("waiting", self.facts.tie(claim.ties[0]))
        if claim.upstream:
            claim.amount, claim.weights = claim.upstream.fact.amount, claim.upstream.fact.weights
            return out_of_order(self.facts, claim) or shared(claim)
        if not claim.filed:
            return ClaimVerdict("waiting", "it has not been filed; send wesm.claim.filed")
        try:
            return self._judge_filing(claim, claim.filed.fact)
        except Held as held:  # a setting or a holiday is in a tie
            return ClaimVerdict("waiting", held.reasons[0])

    def _deadlines(self, period: str) -> Deadlines:
        settings = self.facts.settings(period)
        if self.edition == 1:  # no claim waited for a holiday to be proclaimed
            return Deadlines(self.holidays.is_expected, settings)
        return Deadlines(self.holidays.is_certain, settings, self.holidays.estimates_near)

    def _judge_filing(self, claim: Claim, filed: ClaimFiled) -> ClaimVerdict:
        deadlines, decision = self._deadlines(filed.period), claim.decided and claim.decided.fact
        statement = self.books.pool.issued.get(filed.period, filed.statement_date)
        filing = Filing(
            today=self.on,
            filed=filed.date,
            file_by=_ordered(filed.file_by)
            or deadlines.to_file(filed.category, filed.period, statement),
            documented=claim.documented.fact.date if claim.documented else None,
            document_by=_ordered(filed.document_by) or deadlines.to_document(filed.date),
            disapproved=decision.date if decision and not decision.approved else None,
        )
        if (
            verdict := rules.dismissal(filing)
            or out_of_order(self.facts, claim)
            or rules.deadline_uncertainty(filing)
        ):
            return verdict
        if not filing.documented:
            reason = "it lacks its documents (wesm.claim.documented)" if decision else ""
            return ClaimVerdict(
                "waiting" if decision else "filed", reason, "documents", filing.document_by.day
            )
        if not decision:
            decide_by = (
                filed.decide_by or deadlines.to_decide(filing.documented, filed.category).day
            )
            return ClaimVerdict("documented", "", "decision", decide_by)
        if not filing.file_by:
            remedy = "settle that period or, if this ledger never will, revise the claim with `statement_date`"
            return ClaimVerdict(
                "waiting", f"it lacks the final statement of {filed.period}; {remedy}"
            )
        return ClaimVerdict("approved")


def _ordered(day: date | None) -> Deadline | None:
    """A price-mitigation order may set its own deadlines (DC 10.1.1)."""
    return Deadline.on(day) if day else None


def out_of_order(facts: Facts, claim: Claim) -> ClaimVerdict | None:
    if not claim.terms:
        return None
    period, messages = claim.terms.period, claim.messages
    if (n := rules.first_out_of_order(period, [each.fact.date for each in messages])) is None:
        return None
    steps = [f"{each.fact.TYPE.rpartition('.')[2]} on {each.fact.date}" for each in messages]
    earlier = (
        f"it was {steps[n - 1]}" if n else f"the start of {period} on {trading_dates(period)[0]}"
    )
    return ClaimVerdict(
        "waiting",
        f"dates out of order: {facts.senders[messages[n].receipt]} has it {steps[n]}, before {earlier};"
        " send the right date with a higher revision",
    )


def dates_out_of_order(register: ClaimRegister, claims: Mapping[str, Claim]) -> Iterator[str]:
    for name, claim in claims.items():
        if verdict := out_of_order(register.facts, claim):
            started = register.started([name]).get(name)
            fate = (
                "was billed all the same"
                if started and started.basis == claim.basis
                else "is not billed"
            )
            yield f"claim {name} {fate}: {verdict.reason}"
