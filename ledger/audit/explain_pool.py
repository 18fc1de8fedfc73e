"""Explains a period's own amounts: trading lines, and shares of the rebate and the interest."""

from collections.abc import Mapping
from dataclasses import dataclass

from ledger.audit.explain_terms import TermRecorder
from ledger.audit.explanation import Citation, Node, cite, format_product, format_quotient
from ledger.messages.facts import PoolOpened, SettingsChanged
from ledger.messages.statement import PoolMovement
from ledger.rules.calendar import trading_dates
from ledger.rules.money import ZERO, Money
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs.pool import find_interest_rate
from ledger.settlement.trading.surplus import Surplus

SHARE_CLAUSES = {"rebate": "NSS 5.1", "interest": "NSS 6.3"}


def trading_node(terms: TermRecorder, kind: str, amount: Money) -> Node:
    """Explain a trading line as the sum of the participant's interval terms of that kind."""
    return Node(
        label="the sum over its intervals",
        amount=amount,
        exact=format_product(terms.total(kind)),
        rounding="to centavos, once for the line, half away from zero",
        parts=terms.nodes(kind),
    )


def share_node(
    clause: str, total: Money, lrcc: Mapping[str, Money], participant: str, amount: Money
) -> Node:
    """Explain `amount` as a participant's share of a total that is split by LRCC."""
    own_lrcc = lrcc.get(participant, ZERO)
    total_lrcc = Money.total(lrcc.values())
    if not total_lrcc:
        return Node(label="nothing, since nobody has an LRCC", amount=amount, clause=clause)
    return Node(
        label="its share by LRCC",
        amount=amount,
        exact=format_quotient(total.exact * own_lrcc.exact / total_lrcc.exact),
        clause=clause,
        formula=f"{total} × {own_lrcc} / {total_lrcc}",
        rounding="down to a centavo, then one more centavo each to the largest remainders, so that"
        " the parts add up",
    )


def lrcc_node(facts: Facts, surplus: Surplus, terms: TermRecorder) -> Node:
    """Explain a participant's LRCC, by its upstream message or by its interval terms."""
    amount = surplus.lrcc.get(terms.participant, ZERO)
    if surplus.source == "upstream":
        sources = cite(facts, [surplus.receipt])
        return Node(
            label="its LRCC, from upstream", amount=amount, clause="NSS 5.1", sources=sources
        )
    return Node(
        label="its LRCC",
        amount=amount,
        exact=format_product(terms.total("lrcc")),
        clause="NSS 5.1",
        rounding="to centavos, and floored at zero",
        parts=terms.nodes("lrcc"),
    )


@dataclass(frozen=True, kw_only=True)
class PoolExplainer:
    """Explains what one period did to the pool, in its final run or in a restatement.

    Attributes:
        past_surplus: The known surpluses of the 12 preceding periods.
        interest_balance: The balance that earned the period's interest.
        corrections: A node for each correction that entered the pool in the period.
    """

    facts: Facts
    period: str
    pool: PoolMovement
    surplus: Surplus
    past_surplus: Mapping[str, Money]
    interest_balance: Money
    corrections: list[Node]
    is_first_period: bool

    def share(self, kind: str, terms: TermRecorder, amount: Money) -> Node:
        """Explain a `rebate` or `interest` line by its total and the participant's LRCC."""
        total = self._distributed_node() if kind == "rebate" else self._interest_node()
        node = share_node(
            SHARE_CLAUSES[kind], total.amount or ZERO, self.surplus.lrcc, terms.participant, amount
        )
        node.assumption = "one pool serves all regions"
        node.inputs = [total, lrcc_node(self.facts, self.surplus, terms)]
        return node

    def _settings_receipts(self) -> list[int]:
        """Return the receipt numbers of the settings messages that apply to the period."""
        changes = self.facts.current(SettingsChanged).values()
        return [change.receipt for change in changes if change.fact.from_period <= self.period]

    def _cite_pool_opening(self) -> list[Citation]:
        opened = self.facts.one(PoolOpened)
        return cite(self.facts, [opened.receipt] if opened else [])

    def _distributed_node(self) -> Node:
        """Explain the amount distributed: what was available, less what the pool retains."""
        pool = self.pool
        opening = Node(label="opening", amount=pool.opening)
        if self.is_first_period:
            opening.sources = self._cite_pool_opening()
        is_upstream = self.surplus.source == "upstream"
        origin = "from upstream" if is_upstream else "minus the sum of all trading lines"
        surplus = Node(
            label=f"surplus, {origin}",
            amount=self.surplus.amount,
            clause="NSS 2.1",
            sources=cite(self.facts, [self.surplus.receipt]),
        )
        return Node(
            label="distributed",
            amount=pool.distributed,
            clause="NSS 6.2",
            formula=f"opening {pool.opening} + surplus {self.surplus.amount}"
            f" + corrections {pool.corrections} − closing {pool.closing}",
            assumption="closing is the lesser of the available amount and the target;"
            f" `deficit` is {self.facts.settings(self.period).deficit}",
            inputs=[opening, surplus, *self.corrections, self._target_node()],
        )

    def _target_node(self) -> Node:
        """Explain the balance that the pool aims to keep: a percentage of the mean past surplus."""
        past = self.past_surplus
        percent = self.facts.settings(self.period).retention_percent
        mean = f"{Money.total(past.values())} / {len(past)}"
        return Node(
            label="the pool's target",
            amount=self.pool.target,
            clause="NSS 6.1",
            formula=f"max(0, {percent} % × {mean})" if past else "0",
            rounding="to centavos",
            assumption="the mean is over those of the 12 preceding periods that are known, as"
            " corrected so far",
            sources=self._cite_pool_opening() + cite(self.facts, self._settings_receipts()),
            inputs=[Node(label=f"surplus of {period}", amount=past[period]) for period in past],
        )

    def _interest_node(self) -> Node:
        """Explain the interest on the pool. A balance that is not positive earns none."""
        node = Node(label="interest on the pool", amount=self.pool.interest, clause="NSS 6.5")
        rate = find_interest_rate(self.facts, self.period, self.interest_balance)
        if rate is None:
            return node
        settings = self.facts.settings(self.period)
        days = len(trading_dates(self.period))
        percent = f"({rate.fact.percent} + {settings.spread_percent}) %"
        balance = "opening" if self.interest_balance == self.pool.opening else "restated"
        node.formula = f"{self.interest_balance} × {percent} × {days} / {settings.day_count}"
        node.rounding = "to centavos"
        node.assumption = (
            f"the latest T-bill rate by the period's 25th, on the {balance} balance;"
            " the operator funds it"
        )
        node.sources = cite(self.facts, [rate.receipt, *self._settings_receipts()])
        return node
