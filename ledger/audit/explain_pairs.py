"""Each of a participant's pairs as a tree: its amount, its taxes, and the lines and messages behind them."""

from collections import defaultdict
from collections.abc import Iterator

from msgspec import Struct

from ledger.audit.explanation import Node, roughly, sources
from ledger.errors import LedgerError
from ledger.messages.allocation import Pair
from ledger.messages.facts import SettingsChanged
from ledger.messages.statement import Line
from ledger.reports.allocations import Chosen, choose
from ledger.rules.allocation import is_withheld
from ledger.rules.money import Money, Quantity
from ledger.settlement.allocation.issuing import covers
from ledger.settlement.allocation.pairs import Pairs, Share
from ledger.settlement.allocation.terms import Declarations
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.store.log import Log

_TO_EVEN = "to centavos, pair by pair, half to even"


class PairsExplained(Struct, frozen=True):
    period: str
    participant: str
    trees: list[Node]


def explain_pairs(
    log: Log,
    period: str,
    participant: str,
    counterparty: str | None = None,
    issue: int | None = None,
    for_auditor: bool = True,
    position: int | None = None,
) -> PairsExplained:
    """Unless it is for an auditor, it shows no line, total or message of a counterparty."""
    books = Books(log, log.head().position if position is None else position)
    chosen = choose(books, period, participant, issue)
    lines = (
        books.statement(period) if chosen.allocation.issue else books.preview(period).statement
    ).lines
    facts = Facts(log, chosen.run.known)
    declarations, trees = Declarations(facts), list[Node]()
    for index, pairs in chosen.documents():
        explainer = _Explainer(chosen, index, pairs, lines, facts, declarations, for_auditor)
        share = pairs.share(participant)
        for pair in share.pairs:
            if counterparty in (None, pair.buyer if pair.seller == participant else pair.seller):
                trees.append(explainer.pair(pair))
        if counterparty is None:
            trees.append(explainer.unallocated(share))
    if not trees:
        other = f" with {counterparty}" if counterparty else ""
        raise LedgerError(
            f"{participant} has no pair{other} in {period}; see `wesm-ledger allocation {period}`"
        )
    return PairsExplained(period, participant, trees)


class _Explainer:
    """Of one document."""

    def __init__(
        self,
        chosen: Chosen,
        index: int,
        pairs: Pairs,
        lines: list[Line],
        facts: Facts,
        declarations: Declarations,
        for_auditor: bool,
    ) -> None:
        self.allocation, self.participant, self.for_auditor = (
            chosen.allocation,
            chosen.participant,
            for_auditor,
        )
        self.pairs, self.document, self.facts, self.declarations = (
            pairs,
            pairs.document,
            facts,
            declarations,
        )
        self.title = f"{self.allocation.number(index)}, {self.document.subject}"
        self.lines = defaultdict[str, list[Line]](list)
        for line in lines:
            if covers(self.document, line):
                self.lines[line.participant].append(line)

    def pair(self, pair: Pair) -> Node:
        return Node(
            label=f"{self.title}: {pair.buyer} pays {pair.seller}",
            amount=pair.total,
            formula="amount + VAT − EWT",
            parts=[self._amount(pair), self._vat(pair), self._ewt(pair)],
            inputs=[self._status("seller", pair.seller), self._status("buyer", pair.buyer)],
        )

    def unallocated(self, share: Share) -> Node:
        return Node(
            label=f"{self.title}: unallocated for {share.participant}",
            amount=share.unallocated,
            formula="its lines − its pairs as seller + its pairs as buyer",
            assumption="its part of the pool's movement and the rounding have no counterparty, and no tax",
            parts=[
                self._lines("its lines", share.participant, share.net),
                Node(label="less its pairs as seller", amount=-share.sales.amount),
                Node(label="its pairs as buyer", amount=share.purchases.amount),
            ],
        )

    def _amount(self, pair: Pair) -> Node:
        document, volume = self.document, self.pairs.volume
        if document.claim:
            return Node(
                label="amount",
                amount=pair.amount,
                clause="DC 10.4",
                formula=f"the installment of {pair.buyer}, which is its purchase from the claimant",
            )
        sales, purchases = document.sales[pair.seller], document.purchases[pair.buyer]
        seller = self._lines(f"lines of {pair.seller}", pair.seller, sales)
        buyer = self._lines(f"lines of {pair.buyer}", pair.buyer, -purchases)
        if self.for_auditor:
            formula = f"sales × purchases / the market's volume = {sales} × {purchases} / {volume}"
            inputs = [
                seller,
                buyer,
                Node(label="volume: the greater of all sales and all purchases", amount=volume),
            ]
        else:
            own, other, node = (
                (sales, purchases, seller)
                if pair.seller == self.participant
                else (purchases, sales, buyer)
            )
            formula = f"{own} × the counterparty's share of the market, {roughly(other.exact / volume.exact)}"
            inputs = [node]
        return Node(
            label="amount",
            amount=pair.amount,
            exact=roughly(sales.exact * purchases.exact / volume.exact),
            formula=formula,
            rounding="to centavos, pair by pair, half away from zero",
            assumption="a participant's lines add up to its sales if positive, and to its purchases if negative",
            inputs=inputs,
        )

    def _lines(self, label: str, party: str, total: Money) -> Node:
        parts = [
            Node(label=f"{line.kind} for {line.for_period}", amount=line.amount)
            for line in self.lines[party]
        ]
        return Node(label=label, amount=total, parts=parts)

    def _vat(self, pair: Pair) -> Node:
        if pair.tax_class == "vatable":
            return self._tax("VAT", pair.vat, pair.amount, "vat_percent")
        why = (
            "the seller is non-vatable"
            if self.pairs.status(pair.seller).non_vatable
            else "the buyer is zero-rated"
        )
        return Node(label=f"VAT: zero-rated, since {why}", amount=pair.vat)

    def _ewt(self, pair: Pair) -> Node:
        seller, buyer = self.pairs.status(pair.seller), self.pairs.status(pair.buyer)
        if is_withheld(seller, buyer):
            return self._tax(
                "EWT, which the buyer withholds", -pair.ewt, -pair.amount, "ewt_percent"
            )
        why = (
            "the seller has an income tax holiday"
            if buyer.withholding_agent
            else "the buyer is no withholding agent"
        )
        return Node(label=f"EWT: none, since {why}", amount=pair.ewt)

    def _tax(self, label: str, tax: Money, amount: Money, setting: str) -> Node:
        percent: Quantity = getattr(self.allocation.terms.rates, setting)
        return Node(
            label=label,
            amount=tax,
            exact=roughly(amount.exact * percent.exact / 100),
            formula=f"{amount} × {percent.decimal.normalize():f} % ({setting})",
            rounding=_TO_EVEN,
            sources=sources(self.facts, [*self._settings_receipts(setting)][-1:]),
        )

    def _settings_receipts(self, setting: str) -> Iterator[int]:
        """Of the messages that set it up to the statement's period, the one in force last."""
        for recorded in sorted(
            self.facts.current(SettingsChanged).values(), key=lambda each: each.fact.from_period
        ):
            for each in (recorded, *recorded.conflicting):
                if each.fact.from_period <= self.allocation.period and setting in each.fact.changes:
                    yield each.receipt

    def _status(self, role: str, party: str) -> Node:
        label = f"tax status of the {role}, {party}"
        if (status := self.allocation.terms.statuses.get(party)) is None:
            return Node(label=f"{label}: not declared, so no flag was taken as set")
        flags = ", ".join(name for name, is_set in status._asdict().items() if is_set)
        recorded = self.declarations.in_force(party, self.allocation.period)
        shown = (
            recorded.receipt
            if recorded and (self.for_auditor or party == self.participant)
            else None
        )
        return Node(
            label=f"{label}: {flags or 'no flag is set'}",
            assumption="the status is that of the statement's period",
            sources=sources(self.facts, [shown]),
        )
