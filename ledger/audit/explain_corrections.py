"""Explains a difference that an adjustment run or a restatement left for a statement."""

from collections.abc import Callable

from ledger.audit.explain_pool import CLAUSES, PoolWorkings, lrcc_node, share_node, trading_node
from ledger.audit.explain_terms import Terms
from ledger.audit.explanation import Node
from ledger.domain.billing_period import PeriodAdjusted
from ledger.errors import Held
from ledger.messages.statement import MEMBER_TRANSFER, TRADING_KINDS, LineKey
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import Members
from ledger.settlement.runs.corrections import misbilled
from ledger.settlement.runs.pool import past_surplus
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.surplus import Surplus, surplus_of


def name_of(adjusted: PeriodAdjusted, for_auditor: bool) -> str:
    """A reason is free text, which may name other participants."""
    if not adjusted.restated:
        return f"the adjustment run of {adjusted.run.issued}"
    return f"the restatement of {adjusted.run.issued}" + f" ({adjusted.reason})" * for_auditor


class Corrections:
    """Those that one statement bills. Each period is recomputed once, when a line first needs it."""

    def __init__(
        self, facts: Facts, adjustments: list[PeriodAdjusted], new_terms: Callable[[], Terms]
    ) -> None:
        self._facts, self._adjustments, self._new_terms = facts, adjustments, new_terms
        self._recomputed: dict[tuple[int, str], tuple[Surplus, Terms]] = {}

    def node(
        self, adjusted: PeriodAdjusted, key: LineKey, difference: Money, for_auditor: bool
    ) -> Node:
        run = adjusted.run
        facts, books = self._facts.at(run.known), Books(self._facts.log, run.known.position)
        billed = Amounts.of(books.period(run.period).billed())
        before = billed.get(key, ZERO)
        try:
            if key.kind == MEMBER_TRANSFER:
                owed = _transfer(facts, books, key)
            else:
                owed = self._owed(facts, books, adjusted, key, billed.of_kinds(key.kind).total)
        except Held:  # only a run that today's rules do not reproduce
            owed = Node(label="as that run recorded it", amount=before + difference)
        owed.label = f"as {'restated' if adjusted.restated else 'recomputed'}: {owed.label}"
        parts = [owed, Node(label="less what had been billed", amount=-before)]
        if error := before + difference - (owed.amount or ZERO):
            parts.append(
                Node(
                    label=f"what version {run.version} gave otherwise than today's rules",
                    amount=error,
                )
            )
        return Node(
            label=name_of(adjusted, for_auditor), amount=difference, clause="NSS 6.1", parts=parts
        )

    def _owed(
        self,
        facts: Facts,
        books: Books,
        adjusted: PeriodAdjusted,
        key: LineKey,
        billed_in_all: Money,
    ) -> Node:
        run, pool = adjusted.run, adjusted.restated
        if (name := (run.known.position, run.period)) not in self._recomputed:
            terms = self._new_terms()
            surplus = surplus_of(Market(facts), run.period, run.allow_gaps, adjusted.source, terms)
            self._recomputed[name] = surplus, terms
        surplus, terms = self._recomputed[name]
        if key.kind in TRADING_KINDS:
            return trading_node(terms, key.kind, surplus.lines.get(key, ZERO))

        total = (
            billed_in_all
            if not pool
            else pool.distributed
            if key.kind == "rebate"
            else pool.interest
        )
        shares = (
            Amounts.shared(total, surplus.lrcc, key.kind, run.period)
            if any(surplus.lrcc.values())
            else {}
        )
        share = shares.get(key, ZERO)
        if not pool:
            node = share_node(CLAUSES[key.kind], total, surplus.lrcc, key.participant, share)
            node.inputs = [lrcc_node(facts, surplus, terms)]
            return node
        restated = {
            each.run.period: each.surplus
            for each in self._adjustments
            if each.run.known == run.known
        }
        past = past_surplus(facts, run.period, books.pool.surplus | restated)
        staying = [Node(label="corrections of earlier periods", amount=pool.corrections)] * bool(
            pool.corrections
        )
        is_first = run.period == books.periods[0]
        workings = PoolWorkings(
            facts, run.period, pool, surplus, past, pool.opening, staying, is_first
        )
        return workings.share(key.kind, terms, share)


def _transfer(facts: Facts, books: Books, key: LineKey) -> Node:
    parts = [
        Node(
            label=f"{line.participant}'s {line.kind} for {line.for_period}, billed to {line.billed_to}"
            f" in place of {member}",
            amount=line.amount if member == key.participant else -line.amount,
        )
        for line, member in misbilled(Members(facts), books.statement(key.for_period))
        if key.participant in (line.billed_to, member)
    ]
    amount = Money.total(part.amount or ZERO for part in parts)
    return Node(
        label="what went to the wrong direct member", amount=amount, clause="NSS 3.1.2", parts=parts
    )
