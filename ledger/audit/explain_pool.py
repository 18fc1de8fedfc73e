"""Explains a period's own amounts: trading, and a share of what the pool gave back and earned."""

from collections.abc import Mapping
from dataclasses import dataclass

from ledger.audit.explain_terms import Terms
from ledger.audit.explanation import Node, exactly, roughly, sources
from ledger.messages.facts import PoolOpened, SettingsChanged
from ledger.messages.statement import PoolMovement
from ledger.rules.calendar import trading_dates
from ledger.rules.money import ZERO, Money
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs.pool import rate_for
from ledger.settlement.trading.surplus import Surplus

CLAUSES = {"rebate": "NSS 5.1", "interest": "NSS 6.3"}
_ONCE = "to centavos, once for the line, half away from zero"
_SPLIT = "down to a centavo, then one more centavo each to the largest remainders, so that the parts add up"


def trading_node(terms: Terms, kind: str, amount: Money) -> Node:
    exact, parts = exactly(terms.total(kind)), terms.nodes(kind)
    return Node(
        label="the sum over its intervals", amount=amount, exact=exact, rounding=_ONCE, parts=parts
    )


def share_node(
    clause: str, total: Money, lrcc: Mapping[str, Money], participant: str, amount: Money
) -> Node:
    mine, everyone = lrcc.get(participant, ZERO), Money.total(lrcc.values())
    if not everyone:
        return Node(label="nothing, since nobody has an LRCC", amount=amount, clause=clause)
    return Node(
        label="its share by LRCC",
        amount=amount,
        exact=roughly(total.exact * mine.exact / everyone.exact),
        clause=clause,
        formula=f"{total} × {mine} / {everyone}",
        rounding=_SPLIT,
    )


def lrcc_node(facts: Facts, surplus: Surplus, terms: Terms) -> Node:
    node = Node(
        label="its LRCC", amount=surplus.lrcc.get(terms.participant, ZERO), clause="NSS 5.1"
    )
    if surplus.source == "upstream":
        node.label, node.sources = "its LRCC, from upstream", sources(facts, [surplus.receipt])
    else:
        node.exact, node.parts = exactly(terms.total("lrcc")), terms.nodes("lrcc")
        node.rounding = "to centavos, and floored at zero"
    return node


@dataclass(frozen=True)
class PoolWorkings:
    """What one period did to the pool, in its final run or in a restatement."""

    facts: Facts
    period: str
    pool: PoolMovement
    surplus: Surplus
    past: Mapping[str, Money]
    earning: Money
    corrections: list[Node]
    is_first: bool

    def share(self, kind: str, terms: Terms, amount: Money) -> Node:
        basis = self._distributed() if kind == "rebate" else self._interest()
        node = share_node(
            CLAUSES[kind], basis.amount or ZERO, self.surplus.lrcc, terms.participant, amount
        )
        node.assumption = "one pool serves all regions"
        node.inputs = [basis, lrcc_node(self.facts, self.surplus, terms)]
        return node

    def _settings_messages(self) -> list[int]:
        changes = self.facts.current(SettingsChanged).values()
        return [change.receipt for change in changes if change.fact.from_period <= self.period]

    def _distributed(self) -> Node:
        facts, pool, surplus, past = self.facts, self.pool, self.surplus, self.past
        settings, opened = facts.settings(self.period), facts.one(PoolOpened)
        opening = sources(facts, [opened.receipt] if opened else [])
        mean = f"{Money.total(past.values())} / {len(past)}"
        target = Node(
            label="the pool's target",
            amount=pool.target,
            clause="NSS 6.1",
            formula=f"max(0, {settings.retention_percent} % × {mean})" if past else "0",
            rounding="to centavos",
            assumption="the mean is over those of the 12 preceding periods that are known, as corrected so far",
            sources=[*opening, *sources(facts, self._settings_messages())],
            inputs=[
                Node(label=f"surplus of {period}", amount=amount) for period, amount in past.items()
            ],
        )
        how = (
            "from upstream"
            if surplus.source == "upstream"
            else "minus the sum of all trading lines"
        )
        told_by = sources(facts, [surplus.receipt])
        return Node(
            label="distributed",
            amount=pool.distributed,
            clause="NSS 6.2",
            formula=f"opening {pool.opening} + surplus {surplus.amount} + corrections {pool.corrections}"
            f" − closing {pool.closing}",
            assumption=f"closing is the lesser of the available and the target; `deficit` is {settings.deficit}",
            inputs=[
                Node(
                    label="opening", amount=pool.opening, sources=opening if self.is_first else []
                ),
                Node(
                    label=f"surplus, {how}",
                    amount=surplus.amount,
                    clause="NSS 2.1",
                    sources=told_by,
                ),
                *self.corrections,
                target,
            ],
        )

    def _interest(self) -> Node:
        node = Node(label="interest on the pool", amount=self.pool.interest, clause="NSS 6.5")
        if rate := rate_for(self.facts, self.period, self.earning):
            settings, days = self.facts.settings(self.period), len(trading_dates(self.period))
            percent = f"({rate.fact.percent} + {settings.spread_percent}) %"
            balance = "opening" if self.earning == self.pool.opening else "restated"
            node.formula = f"{self.earning} × {percent} × {days} / {settings.day_count}"
            node.rounding = "to centavos"
            node.assumption = (
                f"the latest T-bill rate by the period's 25th, on the {balance} balance;"
                " the operator funds it"
            )
            node.sources = sources(self.facts, [rate.receipt, *self._settings_messages()])
        return node
