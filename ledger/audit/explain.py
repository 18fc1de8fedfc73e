"""Each line of a statement as a tree, from the same calculation that gave the statement."""

from collections.abc import Callable, Collection, Iterator
from datetime import date
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from ledger.audit.approvals import approved_by
from ledger.audit.explain_claims import claim_part
from ledger.audit.explain_corrections import Corrections, name_of
from ledger.audit.explain_pool import PoolWorkings, share_node, trading_node
from ledger.audit.explain_terms import Terms
from ledger.audit.explanation import Node, sources
from ledger.domain.billing_period import PeriodAdjusted
from ledger.errors import Held, LedgerError
from ledger.messages.facts import DistributionReleased
from ledger.messages.statement import REBATE_KINDS, TRADING_KINDS, Line, LineKey, Statement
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


class Correction(Struct, frozen=True):
    """What a later restatement made of a line."""

    issued: Money
    should_have_been: Money
    difference: Money  # in all; the tree shows each run's part
    billed_in: str  # the period of the statement that has, or will have, the last of it


class Explained(Struct, frozen=True, omit_defaults=True):
    line: Line
    tree: Node
    correction: Correction | None = None


class Explanation(Struct, frozen=True, omit_defaults=True):
    period: str
    run: str
    participant: str
    total: Money
    lines: list[Explained]
    erratum: str | None = None
    approvals: list[str] = []  # of its run, and of the corrections that it bills


def explain(
    log: Log,
    period: str,
    participant: str,
    kind: str | None = None,
    days: Collection[date] | None = (),
    progress: Progress | None = None,
    for_auditor: bool = True,
) -> Explanation:
    """A line with many intervals shows them only for `days`, or for every day if that is None.

    Unless it is for an auditor, it shows only totals and nodal prices of other participants.
    """
    issued, today = recorded_run(log, period), Books(log, log.head().position)
    statement = issued.statement
    chosen = _chosen(
        replace(statement, lines=[*statement.lines, *_left_out(today, statement)]),
        participant,
        kind,
    )
    periods = sorted({line.for_period for line in chosen})
    if stray := [day for day in days or () if period_of(day) not in periods]:
        raise LedgerError(
            f"{stray[0]} is in {period_of(stray[0])}; give a trading date of {' or '.join(periods)}"
        )

    explainer = _Explainer(log, issued, partial(Terms, participant, days, for_auditor), progress)
    lines = [
        _with_restatements(today, issued, explainer.tree(line), line, for_auditor)
        for line in chosen
    ]
    total = Money.total(line.amount for line in chosen if line not in statement.deferred)
    erratum = (
        None
        if explainer.erratum is None
        else (str(explainer.erratum) if for_auditor else "its run was wrong, and was restated")
    )
    runs = [issued.run, *(adjusted.run for adjusted in explainer.adjustments)]
    approvals = approved_by(log, runs, for_auditor)
    return Explanation(period, statement.run, participant, total, lines, erratum, approvals)


def _left_out(books: Books, statement: Statement) -> list[Line]:
    """As lines of zero, those that the statement should have had and that a restatement added."""
    issued = {line.key for line in (*statement.lines, *statement.deferred)}
    corrections = _up_to_last_restatement(books.period(statement.period).adjustments)
    added = {
        line.key: line
        for each in corrections
        for line in each.differences
        if line.key not in issued
    }
    return [
        replace(line, amount=ZERO)
        for line in added.values()
        if line.kind in (*TRADING_KINDS, *REBATE_KINDS)
    ]


def _chosen(statement: Statement, participant: str, kind: str | None) -> list[Line]:
    lines = [*statement.lines, *statement.deferred]
    mine = [line for line in lines if line.participant == participant]
    if chosen := [line for line in mine if kind in (None, line.kind)]:
        return chosen
    hints = [f"its kinds are {', '.join(sorted({line.kind for line in mine}))}"] if mine else []
    if members := {line.participant for line in lines if line.billed_to == participant} - {
        participant
    }:
        hints.append(f"it is billed for {format_names(members)}, so explain theirs")
    raise LedgerError(
        f"the statement of {statement.period} has no {kind + ' ' if kind else ''}line for {participant};"
        f" {'; '.join(hints) or 'ids are case-sensitive'}"
    )


def _with_restatements(
    books: Books, issued: RecordedRun, tree: Node, line: Line, for_auditor: bool
) -> Explained:
    state, correction = books.period(line.for_period), None
    for count, adjusted in enumerate(_up_to_last_restatement(state.adjustments), 1):
        later = adjusted.run.known.position > issued.run.known.position
        if later and (difference := Amounts.of(adjusted.differences).get(line.key)):
            owed = Amounts.of(state.billed(count)).get(line.key, ZERO)
            where = f"{'was' if adjusted.bill_in in books.periods else 'will be'} billed in {adjusted.bill_in}"
            label = f"as it should have been for {line.for_period} in all, by {name_of(adjusted, for_auditor)}"
            billed = Node(label=f"the difference, which {where}", amount=difference)
            tree.inputs.append(Node(label=label, amount=owed, inputs=[billed]))
            if line.for_period == issued.run.period:
                correction = Correction(line.amount, owed, owed - line.amount, adjusted.bill_in)
    return Explained(line, tree, correction)


def _up_to_last_restatement(adjustments: list[PeriodAdjusted]) -> list[PeriodAdjusted]:
    """An adjustment before it may have billed some of the difference, or all."""
    return adjustments[
        : max((count for count, each in enumerate(adjustments, 1) if each.restated), default=0)
    ]


class _Explainer:
    def __init__(
        self,
        log: Log,
        issued: RecordedRun,
        new_terms: Callable[[], Terms],
        progress: Progress | None,
    ) -> None:
        self.log, self.issued, self.terms = log, issued, new_terms()
        self.period, known = issued.run.period, issued.run.known
        self.facts, self.books = Facts(log, known), Books(log, known.position)
        self.erratum: RecordedErratum | None = None
        self.calculation = self._repeated(progress)
        self.adjustments = self.calculation.adjustments if self.calculation else []
        self.corrections = Corrections(self.facts, self.adjustments, new_terms)

    def _repeated(self, progress: Progress | None) -> Calculation | None:
        """A run that today's rules do not reproduce is explained only once it is an erratum."""
        calculation, problem = None, None
        try:
            calculation = recalculate(self.log, self.issued, progress=progress, watcher=self.terms)
            problem = next(map(str, self.issued.differences_from(calculation.statement)), None)
        except Held as held:
            problem = held.reasons[0]
        if problem:
            self.erratum = erratum_of(
                recorded_errata(self.log), self.issued.run, digest_of_final_run(calculation)
            )
            if not self.erratum:
                raise LedgerError(
                    f"{self.period} does not replay ({problem}); run `wesm-ledger verify`"
                )
        return calculation

    def tree(self, line: Line) -> Node:
        label = f"{line.kind} for {line.for_period}" + f" on claim {line.claim}" * bool(line.claim)
        deferred = line in self.issued.statement.deferred
        label += ", deferred by order" * deferred
        if self.calculation is None:
            return Node(
                label=f"{label}: as issued; today's rules would have held its run",
                amount=line.amount,
            )
        again = self.calculation.statement
        amount = Amounts.of(again.deferred if deferred else again.lines).get(line.key, ZERO)
        parts = list(self._parts(self.calculation, replace(line, amount=amount))) if amount else []
        assert Money.total(part.amount or ZERO for part in parts) == amount
        if amount != line.amount:
            right = Node(
                label="by today's rules, on the facts and the pool that its run had", amount=amount
            )
            error = Node(
                label=f"the error of version {self.issued.run.version}", amount=line.amount - amount
            )
            label, right.parts, parts = f"{label}, as issued", parts, [right, error]
        if len(parts) != 1:
            return Node(
                label=label if parts else f"{label}: none was issued",
                amount=line.amount,
                parts=parts,
            )
        parts[0].label = f"{label}: {parts[0].label}"
        return parts[0]

    def _parts(self, calculation: Calculation, line: Line) -> Iterator[Node]:
        key, for_auditor = line.key, self.terms.for_auditor
        if line.claim:
            yield claim_part(self.log, self.period, line, calculation, for_auditor)
        elif line.for_period == self.period and line.kind in TRADING_KINDS:
            yield trading_node(self.terms, line.kind, line.amount)
        elif line.for_period == self.period and line.kind in REBATE_KINDS:
            yield self._pool(calculation).share(line.kind, self.terms, line.amount)
        for adjusted in calculation.adjustments:
            if difference := Amounts.of(adjusted.differences).get(key):
                yield self.corrections.node(adjusted, key, difference, for_auditor)
        released = any(
            each.period == line.for_period and not each.lines for each in calculation.deferrals
        )
        if (
            released and line not in calculation.statement.deferred
        ):  # such a line only clears an account
            yield from self._release(key)
        for matter in calculation.passing.charges:
            if matter.amounts.get(key) != matter.billed.get(key):
                yield self._matter(matter, key)

    def _pool(self, calculation: Calculation) -> PoolWorkings:
        restated = self.books.pool.restated is not None
        corrections = [
            Node(
                label=f"correction of {period}" + " or, by a restatement, up to it" * restated,
                amount=amount,
            )
            for period, amount in self.books.pool.corrections.items()
            if amount or not restated
        ]
        figures = (
            calculation.statement.pool,
            calculation.surplus,
            calculation.past_surplus,
            calculation.earning,
        )
        return PoolWorkings(
            self.facts, self.period, *figures, corrections, not self.books.pool.closed
        )

    def _release(self, key: LineKey) -> Iterator[Node]:
        if held := Amounts.of(self.books.obligations.deferred[key.for_period]).get(key):
            release = self.facts.one(DistributionReleased, key.for_period)
            label = f"fixed by the runs of {key.for_period}, deferred by order, and now released"
            cited = sources(self.facts, [release.receipt] if release else [])
            yield Node(label=label, amount=held, clause="NSS 4.2", sources=cited)

    def _matter(self, matter: CumulativeCharge, key: LineKey) -> Node:
        now, before = matter.amounts.get(key, ZERO), matter.billed.get(key, ZERO)
        inputs = [Node(label=working) for working in matter.workings]
        if matter.total and matter.lrcc.get(key.participant):
            share = split(matter.total, matter.lrcc).get(key.participant, ZERO)
            inputs.append(
                share_node(matter.clause, matter.total, matter.lrcc, key.participant, share)
            )
        return Node(
            label=f"the {matter.name}",
            amount=now - before,
            clause=matter.clause,
            formula=f"{now} in all, less {before} billed before",
            sources=sources(self.facts, matter.receipts),
            inputs=inputs,
        )
