"""Explains a difference that an adjustment run or a restatement left for a statement to bill."""

from collections.abc import Callable

from ledger.audit.explain_pool import (
    SHARE_CLAUSES,
    PoolExplainer,
    lrcc_node,
    share_node,
    trading_node,
)
from ledger.audit.explain_terms import TermRecorder
from ledger.audit.explanation import Node, total_of
from ledger.domain.billing_period import PeriodAdjusted
from ledger.errors import Held
from ledger.messages.statement import TRADING_KINDS, TRANSFER_KINDS, LineKey, PoolMovement
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.members import Members
from ledger.settlement.runs.corrections import find_misbilled_lines, transfer_key
from ledger.settlement.runs.pool import past_surplus
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.surplus import Surplus, surplus_of


def describe_correction(adjusted: PeriodAdjusted, for_auditor: bool) -> str:
    """Name the run that made a correction. Only an auditor sees a reason, which may name others."""
    if not adjusted.restated:
        return f"the adjustment run of {adjusted.run.issued}"
    name = f"the restatement of {adjusted.run.issued}"
    return f"{name} ({adjusted.reason})" if for_auditor else name


class CorrectionExplainer:
    """Explains the corrections that one statement bills. Each period is recalculated only once."""

    def __init__(
        self,
        facts: Facts,
        adjustments: list[PeriodAdjusted],
        new_recorder: Callable[[], TermRecorder],
    ) -> None:
        self._facts = facts
        self._adjustments = adjustments
        self._new_recorder = new_recorder
        self._recalculated: dict[tuple[int, str], tuple[Surplus, TermRecorder]] = {}

    def explain(
        self, adjusted: PeriodAdjusted, key: LineKey, difference: Money, for_auditor: bool
    ) -> Node:
        """Explain one line's correction as the amount owed, less what had been billed before."""
        run = adjusted.run
        facts = self._facts.at(run.known)
        books = Books(facts.log, run.known.position)
        billed = Amounts.from_lines(books.period(run.period).billed())
        billed_before = billed.get(key, ZERO)
        try:
            if key.kind in TRANSFER_KINDS:
                owed = _transfer_node(facts, books, key)
            else:
                owed = self._owed_node(facts, books, adjusted, key, billed)
        except Held:  # the current rules do not reproduce this run
            owed = Node(label="as that run recorded it", amount=billed_before + difference)
        owed.label = f"as {'restated' if adjusted.restated else 'recomputed'}: {owed.label}"
        parts = [owed, Node(label="less what had been billed", amount=-billed_before)]
        if error := difference - total_of(parts):
            label = f"the difference between version {run.version} and the current rules"
            parts.append(Node(label=label, amount=error))
        label = describe_correction(adjusted, for_auditor)
        return Node(label=label, amount=difference, clause="NSS 6.1", parts=parts)

    def _recalculate(self, facts: Facts, adjusted: PeriodAdjusted) -> tuple[Surplus, TermRecorder]:
        """Return the corrected period's surplus, and the participant's interval terms in it."""
        run = adjusted.run
        key = (run.known.position, run.period)
        if key not in self._recalculated:
            terms = self._new_recorder()
            surplus = surplus_of(Market(facts), run.period, run.allow_gaps, adjusted.source, terms)
            self._recalculated[key] = surplus, terms
        return self._recalculated[key]

    def _owed_node(
        self, facts: Facts, books: Books, adjusted: PeriodAdjusted, key: LineKey, billed: Amounts
    ) -> Node:
        """Explain what a trading, rebate or interest line comes to in the corrected period."""
        surplus, terms = self._recalculate(facts, adjusted)
        if key.kind in TRADING_KINDS:
            return trading_node(terms, key.kind, surplus.lines.get(key, ZERO))
        pool = adjusted.restated
        if pool is None:  # an adjustment shares the same total again
            total = billed.of_kinds(key.kind).total
            share = _share_by_lrcc(total, surplus, key)
            node = share_node(SHARE_CLAUSES[key.kind], total, surplus.lrcc, key.participant, share)
            node.inputs = [lrcc_node(facts, surplus, terms)]
            return node
        total = pool.distributed if key.kind == "rebate" else pool.interest
        explainer = self._restated_pool(facts, books, adjusted, pool, surplus)
        return explainer.share(key.kind, terms, _share_by_lrcc(total, surplus, key))

    def _restated_pool(
        self,
        facts: Facts,
        books: Books,
        adjusted: PeriodAdjusted,
        pool: PoolMovement,
        surplus: Surplus,
    ) -> PoolExplainer:
        """Gather the figures behind a restated period's rebates and interest."""
        run = adjusted.run
        # The periods of one restatement share a cutoff (`known`), and use its new surpluses.
        restated_surpluses = {
            other.run.period: other.surplus
            for other in self._adjustments
            if other.run.known == run.known
        }
        corrections = []
        if pool.corrections:
            corrections = [Node(label="corrections of earlier periods", amount=pool.corrections)]
        return PoolExplainer(
            facts=facts,
            period=run.period,
            pool=pool,
            surplus=surplus,
            past_surplus=past_surplus(facts, run.period, books.pool.surplus | restated_surpluses),
            interest_balance=pool.opening,
            corrections=corrections,
            is_first_period=run.period == books.periods[0],
        )


def _share_by_lrcc(total: Money, surplus: Surplus, key: LineKey) -> Money:
    """Return the part of a total that falls on one line, when it is split by a period's LRCC."""
    if not any(surplus.lrcc.values()):
        return ZERO
    return Amounts.shared(total, surplus.lrcc, key.kind, key.for_period).get(key, ZERO)


def _transfer_node(facts: Facts, books: Books, key: LineKey) -> Node:
    """Explain a transfer between members by the lines that were billed to the wrong
    direct member.
    """
    parts = []
    for line, right_member in find_misbilled_lines(Members(facts), books.statement(key.for_period)):
        if key.participant not in (line.billed_to, right_member):
            continue
        if transfer_key(line, key.participant, key.for_period) != key:
            continue
        label = (
            f"{line.participant}'s {line.kind} for {line.for_period}, billed to {line.billed_to}"
            f" in place of {right_member}"
        )
        amount = line.amount if key.participant == right_member else -line.amount
        parts.append(Node(label=label, amount=amount))
    label = "what went to the wrong direct member"
    return Node(label=label, amount=total_of(parts), clause="NSS 3.1.2", parts=parts)
