"""Explains each line of a statement as a tree, by repeating the calculation that gave it."""

from collections.abc import Callable, Collection, Iterator
from datetime import date
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from ledger.audit.approvals import describe_acceptances, describe_approvals
from ledger.audit.explain_claims import explain_claim_line
from ledger.audit.explain_corrections import CorrectionExplainer, describe_correction
from ledger.audit.explain_pool import PoolExplainer, share_node, trading_node
from ledger.audit.explain_terms import TermRecorder
from ledger.audit.explanation import Node, cite, total_of
from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import PeriodAdjusted
from ledger.errors import Held, LedgerError
from ledger.messages.facts import DistributionReleased
from ledger.messages.statement import (
    ACCRUAL_TRANSFER,
    REBATE_KINDS,
    TRADING_KINDS,
    Line,
    LineKey,
    Statement,
)
from ledger.rules.calendar import period_of
from ledger.rules.money import ZERO, Money, split
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.passing_on.cumulative_charge import CumulativeCharge
from ledger.settlement.replay.differences import digest_of_final_run
from ledger.settlement.replay.errata import RecordedErratum, erratum_of, recorded_errata
from ledger.settlement.replay.runs import RecordedRun, recalculate, recorded_run
from ledger.settlement.runs.calculation import Calculation
from ledger.settlement.trading.market import Progress
from ledger.settlement.trading.problems import format_names
from ledger.store.log import Log


class LineRestatement(Struct, frozen=True):
    """How later restatements changed a line.

    Attributes:
        difference: The whole change. The line's tree shows each run's part of it.
        billed_in: The period of the statement that bills, or will bill, the last part.
    """

    issued: Money
    should_have_been: Money
    difference: Money
    billed_in: str


class ExplainedLine(Struct, frozen=True, omit_defaults=True):
    line: Line
    tree: Node
    correction: LineRestatement | None = None


class Explanation(Struct, frozen=True, omit_defaults=True):
    period: str
    run: str
    participant: str
    total: Money
    lines: list[ExplainedLine]
    erratum: str | None = None
    approvals: list[str] = []  # of the statement's run, and of the corrections that it bills
    acceptances: list[str] = []  # of the findings of the same runs


def explain(
    log: Log,
    period: str,
    participant: str,
    kind: str | None = None,
    days: Collection[date] | None = (),
    progress: Progress | None = None,
    for_auditor: bool = True,
) -> Explanation:
    """Explain a participant's lines on a period's final statement, or else its preliminary one.

    A line with many intervals shows them only for `days`, or for every day if that is None. Unless
    the reader is an auditor, only totals and nodal prices of other participants are shown.
    """
    issued = recorded_run(log, period)
    statement = issued.statement
    current_books = Books(log, log.head().position)
    all_lines = [*statement.lines, *_omitted_lines(current_books, statement), *statement.deferred]
    lines = _select_lines(all_lines, period, participant, kind)
    _require_days_in_periods(days or (), sorted({line.for_period for line in lines}))

    new_recorder = partial(TermRecorder, participant, days, for_auditor)
    explainer = _StatementExplainer(log, issued, new_recorder, progress)
    explained = []
    for line in lines:
        tree = explainer.explain_line(line)
        restatement = _add_restatements(tree, line, issued, current_books, for_auditor)
        explained.append(ExplainedLine(line, tree, restatement))
    erratum = None
    if explainer.erratum:
        erratum = str(explainer.erratum) if for_auditor else "its run was wrong, and was restated"
    runs = [issued.run, *(adjusted.run for adjusted in explainer.adjustments)]
    return Explanation(
        period=period,
        run=statement.run,
        participant=participant,
        total=Money.total(line.amount for line in lines if line not in statement.deferred),
        lines=explained,
        erratum=erratum,
        approvals=describe_approvals(log, runs, with_reasons=for_auditor),
        acceptances=describe_acceptances(log, runs, with_details=for_auditor),
    )


def _omitted_lines(books: Books, statement: Statement) -> list[Line]:
    """Return, with an amount of zero, the lines that a statement lacked and a restatement added."""
    issued_keys = {line.key for line in (*statement.lines, *statement.deferred)}
    omitted = {}
    for adjusted in _up_to_last_restatement(books.period(statement.period).adjustments):
        for line in adjusted.differences:
            if line.key not in issued_keys and line.kind in (*TRADING_KINDS, *REBATE_KINDS):
                omitted[line.key] = replace(line, amount=ZERO)
    return list(omitted.values())


def _up_to_last_restatement(adjustments: list[PeriodAdjusted]) -> list[PeriodAdjusted]:
    """Return a period's corrections up to its last restatement, or none if it was never restated.

    Adjustments before the restatement count, because they may have billed part of the difference.
    """
    counts = [count for count, adjusted in enumerate(adjustments, 1) if adjusted.restated]
    return adjustments[: max(counts, default=0)]


def _select_lines(lines: list[Line], period: str, participant: str, kind: str | None) -> list[Line]:
    """Return a participant's lines of one kind or of all, or raise LedgerError if it has none."""
    own_lines = [line for line in lines if line.participant == participant]
    if selected := [line for line in own_lines if kind in (None, line.kind)]:
        return selected
    kinds = sorted({line.kind for line in own_lines})
    members = {line.participant for line in lines if line.billed_to == participant} - {participant}
    hints = []
    if kinds:
        hints.append(f"choose one of its kinds: {', '.join(kinds)}")
    if members:
        hints.append(f"explain a participant that it is billed for: {format_names(members)}")
    subject = f"{kind} line" if kind else "line"
    raise LedgerError(
        Diagnostic(
            "no_such_line",
            f"the statement of {period} has no {subject} for {participant}",
            hint="; or ".join(hints) or "check the participant's id, which is case-sensitive",
            values={"participant": participant, "kinds": kinds, "members": sorted(members)},
        )
    )


def _require_days_in_periods(days: Collection[date], periods: list[str]) -> None:
    """Raise LedgerError if a trading date lies in none of the periods that the lines are for."""
    for day in days:
        if period_of(day) not in periods:
            raise LedgerError(
                Diagnostic(
                    "day_outside_period",
                    f"{day} is in period {period_of(day)}",
                    hint=f"give a trading date of {' or '.join(periods)}",
                    values={"day": str(day), "periods": periods},
                )
            )


def _add_restatements(
    tree: Node, line: Line, issued: RecordedRun, books: Books, for_auditor: bool
) -> LineRestatement | None:
    """Add to a line's tree each later correction of it, up to its period's last restatement.

    Return the net change, if the line is for the statement's own period and there is one.
    """
    state = books.period(line.for_period)
    restatement = None
    for count, adjusted in enumerate(_up_to_last_restatement(state.adjustments), 1):
        difference = Amounts.from_lines(adjusted.differences).get(line.key)
        if not difference or adjusted.run.known.position <= issued.run.known.position:
            continue
        owed = Amounts.from_lines(state.billed(count)).get(line.key, ZERO)
        tense = "was" if adjusted.bill_in in books.periods else "will be"
        billed = Node(
            label=f"the difference, which {tense} billed in {adjusted.bill_in}", amount=difference
        )
        run_name = describe_correction(adjusted, for_auditor)
        label = f"as it should have been for {line.for_period} in all, by {run_name}"
        tree.inputs.append(Node(label=label, amount=owed, inputs=[billed]))
        if line.for_period == issued.run.period:
            restatement = LineRestatement(line.amount, owed, owed - line.amount, adjusted.bill_in)
    return restatement


class _StatementExplainer:
    """Repeats a statement's run once, and then builds a tree for any of its lines."""

    def __init__(
        self,
        log: Log,
        issued: RecordedRun,
        new_recorder: Callable[[], TermRecorder],
        progress: Progress | None,
    ) -> None:
        """Calculate the issued statement again, while recording the participant's trading terms."""
        self.log = log
        self.issued = issued
        self.period = issued.run.period
        self.facts = Facts.of_run(log, issued.run)
        self.books = Books(log, issued.run.known.position)
        self.terms = new_recorder()
        self.erratum: RecordedErratum | None = None
        self.calculation = self._repeat_run(progress)
        self.adjustments = self.calculation.adjustments if self.calculation else []
        self.corrections = CorrectionExplainer(self.facts, self.adjustments, new_recorder)

    def _repeat_run(self, progress: Progress | None) -> Calculation | None:
        """Calculate the statement again. Return None if the current rules would hold the run.

        If the result differs from what was issued, a restatement must have recorded that as an
        erratum. Otherwise this raises LedgerError.
        """
        try:
            calculation = recalculate(self.log, self.issued, progress=progress, watcher=self.terms)
            differences = self.issued.differences_from(calculation.statement)
        except Held as held:
            calculation = None
            differences = held.diagnostics
        if not differences:
            return calculation
        self.erratum = erratum_of(
            recorded_errata(self.log), self.issued.run, digest_of_final_run(calculation)
        )
        if not self.erratum:
            raise LedgerError(
                Diagnostic(
                    "replay_differs",
                    f"{self.period} does not replay, so it cannot be explained",
                    detail=f"The first difference: {differences[0]}",
                    hint="wesm-ledger verify",
                    values={"period": self.period},
                )
            )
        return calculation

    def explain_line(self, line: Line) -> Node:
        """Build a line's tree. Its parts add up to the issued amount, with any error as a part."""
        is_deferred = line in self.issued.statement.deferred
        label = _line_label(line, is_deferred)
        if self.calculation is None:
            label += ": as issued; the current rules would have held its run"
            return Node(label=label, amount=line.amount)
        replayed = self.calculation.statement
        replayed_lines = replayed.deferred if is_deferred else replayed.lines
        amount = Amounts.from_lines(replayed_lines).get(line.key, ZERO)
        replayed_line = replace(line, amount=amount)
        parts = list(self._explain_parts(self.calculation, replayed_line)) if amount else []
        assert total_of(parts) == amount
        if amount != line.amount:
            correct_label = "by the current rules, on the facts and the pool that its run had"
            error_label = f"the error of version {self.issued.run.version}"
            correct = Node(label=correct_label, amount=amount, parts=parts)
            error = Node(label=error_label, amount=line.amount - amount)
            return Node(label=f"{label}, as issued", amount=line.amount, parts=[correct, error])
        if not parts:
            return Node(label=f"{label}: none was issued", amount=line.amount)
        if len(parts) == 1:
            return replace(parts[0], label=f"{label}: {parts[0].label}")
        return Node(label=label, amount=line.amount, parts=parts)

    def _explain_parts(self, calculation: Calculation, line: Line) -> Iterator[Node]:
        """Yield a node for each amount that a statement line adds up.

        These are the line's own amount, corrections of earlier periods, rebates whose deferral
        ends on this statement, and changes in cumulative charges.
        """
        for_auditor = self.terms.for_auditor
        if line.claim and line.kind != ACCRUAL_TRANSFER:
            yield explain_claim_line(self.log, self.period, line, calculation, for_auditor)
        elif line.for_period == self.period and line.kind in TRADING_KINDS:
            yield trading_node(self.terms, line.kind, line.amount)
        elif line.for_period == self.period and line.kind in REBATE_KINDS:
            yield self._pool_explainer(calculation).share(line.kind, self.terms, line.amount)
        for adjusted in calculation.adjustments:
            if difference := Amounts.from_lines(adjusted.differences).get(line.key):
                yield self.corrections.explain(adjusted, line.key, difference, for_auditor)
        # When a deferral ends, its amount goes on a billed line, and never on a deferred line.
        is_billed = line not in calculation.statement.deferred
        if is_billed:
            yield from self._explain_ended_deferral(calculation, line.key)
        for charge in calculation.charge_billing.charges:
            if charge.amounts.get(line.key) != charge.billed.get(line.key):
                yield self._charge_node(charge, line.key)

    def _pool_explainer(self, calculation: Calculation) -> PoolExplainer:
        """Gather the figures behind the period's own rebates and interest."""
        was_restated = self.books.pool.restated is not None
        corrections = []
        for period, amount in self.books.pool.corrections.items():
            if not was_restated:
                corrections.append(Node(label=f"correction of {period}", amount=amount))
            elif amount:
                label = f"correction of {period} or, by a restatement, up to it"
                corrections.append(Node(label=label, amount=amount))
        return PoolExplainer(
            facts=self.facts,
            period=self.period,
            pool=calculation.statement.pool,
            surplus=calculation.surplus,
            past_surplus=calculation.past_surplus,
            interest_balance=calculation.interest_balance,
            corrections=corrections,
            is_first_period=not self.books.pool.closed,
        )

    def _explain_ended_deferral(self, calculation: Calculation, key: LineKey) -> Iterator[Node]:
        """Yield a node for the line's deferred amount, if this statement releases its period."""
        released = {deferral.period for deferral in calculation.deferrals if not deferral.lines}
        if key.for_period not in released:
            return
        if amount := Amounts.from_lines(self.books.obligations.deferred[key.for_period]).get(key):
            release = self.facts.one(DistributionReleased, key.for_period)
            yield Node(
                label=f"fixed by the runs of {key.for_period}, deferred by order, and now released",
                amount=amount,
                clause="NSS 4.2",
                sources=cite(self.facts, [release.receipt] if release else []),
            )

    def _charge_node(self, charge: CumulativeCharge, key: LineKey) -> Node:
        """Explain a cumulative charge on a line: its total due, less what was billed before."""
        total_due = charge.amounts.get(key, ZERO)
        billed_before = charge.billed.get(key, ZERO)
        inputs = [Node(label=working) for working in charge.workings]
        if charge.total and charge.lrcc.get(key.participant):
            share = split(charge.total, charge.lrcc).get(key.participant, ZERO)
            inputs.append(
                share_node(charge.clause, charge.total, charge.lrcc, key.participant, share)
            )
        return Node(
            label=f"the {charge.name}",
            amount=total_due - billed_before,
            clause=charge.clause,
            formula=f"{total_due} in all, less {billed_before} billed before",
            sources=cite(self.facts, charge.receipts),
            inputs=inputs,
        )


def _line_label(line: Line, is_deferred: bool) -> str:
    label = f"{line.kind} for {line.for_period}"
    if line.claim:
        label += f" on claim {line.claim}"
    if is_deferred:
        label += ", deferred by order"
    return label
