"""Each line of a statement as a tree, from the same calculation that gave the statement."""

from collections.abc import Callable, Collection, Iterator, Mapping
from datetime import date
from functools import partial

from msgspec import Struct

from ledger.audit.explain_claims import claim_part
from ledger.audit.explain_terms import Terms
from ledger.audit.explanation import Node, exactly, roughly, sources
from ledger.audit.replay import RecordedRun, recalculate, recorded_run
from ledger.domain.billing_period import Adjusted
from ledger.errors import LedgerError
from ledger.messages.facts import DistributionReleased, PoolOpened, SettingsChanged
from ledger.messages.statement import REBATE_KINDS, TRADING_KINDS, Line, LineKey, Statement
from ledger.rules.calendar import period_of, trading_dates
from ledger.rules.money import ZERO, Money, split
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs.pool import rate_for
from ledger.settlement.runs.repeating import differences
from ledger.settlement.trading.market import Market, Progress
from ledger.settlement.trading.problems import listed
from ledger.settlement.trading.surplus import Surplus, surplus_of
from ledger.store.log import Log

_CLAUSES = {"rebate": "NSS 5.1", "interest": "NSS 6.3"}
_ONCE = "to centavos, once for the line, half away from zero"
_SPLIT = "down to a centavo, then one more centavo each to the largest remainders, so that the parts add up"


class Explained(Struct, frozen=True):
    line: Line
    tree: Node


class Explanation(Struct, frozen=True):
    period: str
    run: str
    participant: str
    total: Money
    lines: list[Explained]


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
    issued = recorded_run(log, period)
    statement = issued.statement
    chosen = _chosen(statement, participant, kind)
    periods = sorted({line.for_period for line in chosen})
    if stray := [day for day in days or () if period_of(day) not in periods]:
        raise LedgerError(
            f"{stray[0]} is in {period_of(stray[0])}; give a trading date of {' or '.join(periods)}"
        )
    explainer = _Explainer(log, issued, partial(Terms, participant, days, for_auditor), progress)
    lines = [Explained(line, explainer.tree(line)) for line in chosen]
    total = Money.total(line.amount for line in chosen if line not in statement.deferred)
    return Explanation(period, statement.run, participant, total, lines)


def _chosen(statement: Statement, participant: str, kind: str | None) -> list[Line]:
    lines = [*statement.lines, *statement.deferred]
    mine = [line for line in lines if line.participant == participant]
    if chosen := [line for line in mine if kind in (None, line.kind)]:
        return chosen
    hints = [f"its kinds are {', '.join(sorted({line.kind for line in mine}))}"] if mine else []
    if members := {line.participant for line in lines if line.billed_to == participant} - {participant}:
        hints.append(f"it is billed for {listed(members)}, so explain theirs")
    raise LedgerError(
        f"the statement of {statement.period} has no {kind + ' ' if kind else ''}line for {participant};"
        f" {'; '.join(hints) or 'ids are case-sensitive'}"
    )


class _Explainer:
    def __init__(
        self, log: Log, issued: RecordedRun, new_terms: Callable[[], Terms], progress: Progress | None
    ) -> None:
        self.log, self.issued, self.new_terms, self.terms = log, issued, new_terms, new_terms()
        self.period, self.participant = issued.run.period, self.terms.participant
        self.calculation = recalculate(log, self.issued, progress=progress, watcher=self.terms)
        if problem := next(differences(self.issued.statement, self.calculation.statement), None):
            raise LedgerError(f"{self.period} does not replay ({problem}); run `wesm-ledger verify`")
        known = self.issued.run.known
        self.facts, self.books = Facts(log, known), Books(log, known.position)
        self._adjusted: dict[int, tuple[Facts, Surplus, Terms]] = {}

    def tree(self, line: Line) -> Node:
        parts = list(self._parts(line))
        assert Money.total(part.amount or ZERO for part in parts) == line.amount
        label = " ".join(
            filter(None, [line.kind, "for", line.for_period, line.claim and f"on claim {line.claim}"])
        )
        if line in self.issued.statement.deferred:
            label += ", deferred by order"
        if len(parts) > 1:
            return Node(label=label, amount=line.amount, parts=parts)
        parts[0].label = f"{label}: {parts[0].label}"
        return parts[0]

    def _parts(self, line: Line) -> Iterator[Node]:
        calculation, key = self.calculation, line.key
        if line.claim:
            yield claim_part(self.log, self.period, line, calculation, self.terms.for_auditor)
        elif line.kind in (*TRADING_KINDS, *REBATE_KINDS) and line.for_period == self.period:
            yield self._own(line)
        for adjusted in calculation.adjustments:
            if difference := Amounts.of(adjusted.differences).get(key):
                yield self._adjustment(key, adjusted, difference)
        released = any(each.period == line.for_period and not each.lines for each in calculation.deferrals)
        released &= line not in calculation.statement.deferred  # such a line only clears an account
        if released and (held := Amounts.of(self.books.obligations.deferred[line.for_period]).get(key)):
            release = self.facts.one(DistributionReleased, line.for_period)
            label = f"fixed by the runs of {line.for_period}, deferred by order, and now released"
            yield Node(
                label=label,
                amount=held,
                clause="NSS 4.2",
                sources=sources(self.facts, [release.receipt] if release else []),
            )
        for matter in calculation.passing.matters:
            now, before = matter.amounts.get(key, ZERO), matter.billed.get(key, ZERO)
            if now != before:
                inputs = [Node(label=working) for working in matter.workings]
                if matter.total and matter.lrcc.get(self.participant):
                    share = split(matter.total, matter.lrcc).get(self.participant, ZERO)
                    inputs.append(_share(matter.clause, matter.total, matter.lrcc, self.participant, share))
                yield Node(
                    label=f"the {matter.name}",
                    amount=now - before,
                    clause=matter.clause,
                    formula=f"{now} in all, less {before} billed before",
                    sources=sources(self.facts, matter.receipts),
                    inputs=inputs,
                )

    def _own(self, line: Line) -> Node:
        if line.kind in TRADING_KINDS:
            return _trading(self.terms, line.kind, line.amount)
        pool, surplus = self.calculation.statement.pool, self.calculation.surplus
        total, basis = (
            (pool.distributed, self._distributed())
            if line.kind == "rebate"
            else (pool.interest, self._interest())
        )
        node = _share(_CLAUSES[line.kind], total, surplus.lrcc, self.participant, line.amount)
        node.assumption = "one pool serves all regions"
        node.inputs = [basis, _lrcc(self.facts, surplus, self.terms)]
        return node

    def _settings_messages(self) -> list[int]:
        return [
            t.receipt for t in self.facts.best(SettingsChanged).values() if t.fact.from_period <= self.period
        ]

    def _distributed(self) -> Node:
        calculation, settings = self.calculation, self.facts.settings(self.period)
        pool, surplus, past = calculation.statement.pool, calculation.surplus, calculation.past_surplus
        opened = self.facts.one(PoolOpened)
        opening = sources(self.facts, [opened.receipt] if opened else [])
        target = Node(
            label="the pool's target",
            amount=pool.target,
            clause="NSS 6.1",
            formula=f"max(0, {settings.retention_percent} % × {Money.total(past.values())} / {len(past)})"
            if past
            else "0",
            rounding="to centavos",
            assumption="the mean is over those of the 12 preceding periods that are known, as corrected so far",
            sources=[*opening, *sources(self.facts, self._settings_messages())],
            inputs=[Node(label=f"surplus of {period}", amount=amount) for period, amount in past.items()],
        )
        how = "from upstream" if surplus.source == "upstream" else "minus the sum of all trading lines"
        return Node(
            label="distributed",
            amount=pool.distributed,
            clause="NSS 6.2",
            formula=f"opening {pool.opening} + surplus {surplus.amount} + corrections {pool.corrections}"
            f" − closing {pool.closing}",
            assumption=f"closing is the lesser of what is available and the target; `deficit` is {settings.deficit}",
            inputs=[
                Node(label="opening", amount=pool.opening, sources=[] if self.books.pool.closed else opening),
                Node(
                    label=f"surplus, {how}",
                    amount=surplus.amount,
                    clause="NSS 2.1",
                    sources=sources(self.facts, [surplus.receipt]),
                ),
                *(Node(label=f"correction of {p}", amount=a) for p, a in self.books.pool.corrections.items()),
                target,
            ],
        )

    def _interest(self) -> Node:
        pool, tbill = (
            self.calculation.statement.pool,
            rate_for(self.facts, self.period, self.calculation.earning),
        )
        settings, days = self.facts.settings(self.period), len(trading_dates(self.period))
        assert tbill
        return Node(
            label="interest on the pool",
            amount=pool.interest,
            clause="NSS 6.5",
            formula=f"{self.calculation.earning} × ({tbill.fact.percent} + {settings.spread_percent}) %"
            f" × {days} / {settings.day_count}",
            rounding="to centavos",
            assumption="the latest T-bill rate by the period's 25th, on the opening balance; the operator funds it",
            sources=sources(self.facts, [tbill.receipt, *self._settings_messages()]),
        )

    def _adjustment(self, key: LineKey, adjusted: Adjusted, difference: Money) -> Node:
        run = adjusted.run
        if run.known.position not in self._adjusted:
            facts, terms = Facts(self.log, run.known), self.new_terms()
            surplus = surplus_of(Market(facts), run.period, run.allow_gaps, adjusted.source, terms)
            self._adjusted[run.known.position] = facts, surplus, terms
        facts, surplus, terms = self._adjusted[run.known.position]
        if key.kind in TRADING_KINDS:
            again = _trading(terms, key.kind, surplus.lines.get(key, ZERO))
        else:
            statement = self.books.statement(run.period)
            own = [line for line in (*statement.lines, *statement.deferred) if line.for_period == run.period]
            total = Amounts.of(own).of_kinds(key.kind).total
            share = Amounts.shared(total, surplus.lrcc, key.kind, run.period).get(key, ZERO)
            again = _share(_CLAUSES[key.kind], total, surplus.lrcc, self.participant, share)
            again.inputs = [_lrcc(facts, surplus, terms)]
        again.label = f"as recomputed: {again.label}"
        billed = Node(label="less what had been billed", amount=difference - (again.amount or ZERO))
        return Node(
            label=f"the adjustment run of {run.issued}",
            amount=difference,
            clause="NSS 6.1",
            parts=[again, billed],
        )


def _trading(terms: Terms, kind: str, amount: Money) -> Node:
    exact = exactly(terms.total(kind))
    return Node(
        label="the sum over its intervals",
        amount=amount,
        exact=exact,
        rounding=_ONCE,
        parts=terms.nodes(kind),
    )


def _share(clause: str, total: Money, lrcc: Mapping[str, Money], participant: str, amount: Money) -> Node:
    mine, everyone = lrcc.get(participant, ZERO), Money.total(lrcc.values())
    return Node(
        label="its share by LRCC",
        amount=amount,
        exact=roughly(total.exact * mine.exact / everyone.exact),
        clause=clause,
        formula=f"{total} × {mine} / {everyone}",
        rounding=_SPLIT,
    )


def _lrcc(facts: Facts, surplus: Surplus, terms: Terms) -> Node:
    node = Node(label="its LRCC", amount=surplus.lrcc.get(terms.participant, ZERO), clause="NSS 5.1")
    if surplus.source == "upstream":
        node.label, node.sources = "its LRCC, from upstream", sources(facts, [surplus.receipt])
    else:
        node.exact, node.parts = exactly(terms.total("lrcc")), terms.nodes("lrcc")
        node.rounding = "to centavos, and floored at zero"
    return node
