"""Explains each of a participant's pairs: its amount, its taxes, and the lines behind them."""

from collections import defaultdict

from msgspec import Struct

from ledger.audit.explanation import Node, cite, format_quotient
from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.messages.allocation import Pair, TaxTransfer, Totals
from ledger.messages.facts import SettingsChanged
from ledger.messages.statement import Line
from ledger.reports.allocations import DocumentSelection, select_documents
from ledger.rules.allocation import is_withheld
from ledger.rules.money import ZERO, Money, Quantity
from ledger.settlement.allocation.lines import subject_of
from ledger.settlement.allocation.pairs import DocumentPairs, ParticipantPairs
from ledger.settlement.allocation.terms import TaxDeclarations
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.store.log import Log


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
    """Explain a participant's pairs in a period's documents, or only those with one counterparty.

    Unless the reader is an auditor, no line, total or message of a counterparty is shown.
    """
    books = Books(log, log.head().position if position is None else position)
    selection = select_documents(books, period, participant, issue)
    is_final = selection.allocation.issue > 0
    statement = books.statement(period) if is_final else books.preview(period).statement
    facts = Facts(log, selection.run.known)
    trees = []
    for index, pairs in selection.documents():
        explainer = _DocumentExplainer(selection, index, pairs, statement.lines, facts, for_auditor)
        share = pairs.select(participant)
        for pair in share.pairs:
            other_party = pair.buyer if pair.seller == participant else pair.seller
            if counterparty in (None, other_party):
                trees.append(explainer.explain_pair(pair))
        if counterparty is None:
            trees.append(explainer.explain_unallocated(share))
            for transfer in pairs.document.tax_transfers:
                if transfer.participant == participant:
                    trees.append(explainer.explain_tax_transfer(transfer))
    if not trees:
        subject = f"pair with {counterparty}" if counterparty else "pair"
        raise LedgerError(
            Diagnostic(
                "no_such_pair",
                f"{participant} has no {subject} in {period}",
                hint=f"run `wesm-ledger allocation {period}` to list all pairs",
                values={"participant": participant, "period": period},
            )
        )
    return PairsExplained(period, participant, trees)


class _DocumentExplainer:
    """Builds the trees for the pairs of one document."""

    def __init__(
        self,
        selection: DocumentSelection,
        index: int,
        pairs: DocumentPairs,
        lines: list[Line],
        facts: Facts,
        for_auditor: bool,
    ) -> None:
        """Keep the document at `index`, and group the statement lines that it covers by party."""
        self.allocation = selection.allocation
        self.participant = selection.participant
        self.pairs = pairs
        self.document = pairs.document
        self.to_date = pairs.to_date
        basis = self.document.cumulative
        self.tax_period = basis.tax_period if basis else self.allocation.period
        self.facts = facts
        self.declarations = TaxDeclarations(facts)
        self.for_auditor = for_auditor
        self.title = f"{self.allocation.number(index)}, {self.document.subject}"
        self.lines_of: dict[str, list[Line]] = defaultdict(list)
        for line in lines:
            if subject_of(line) == self.document.key:
                self.lines_of[line.participant].append(line)

    def explain_pair(self, pair: Pair) -> Node:
        """Explain what one buyer pays one seller on a document.

        If something was invoiced for this subject before, the document is a correction. Its amount
        is then the pair's cumulative total in this tax class, minus what was already invoiced.
        """
        label = f"{self.title}: {pair.buyer} pays {pair.seller}"
        if not self.pairs.invoiced:
            return self._taxed_pair_node(label, pair)
        tax_class = pair.tax_class.replace("_", "-")
        to_date = self.to_date.find_pair(pair.seller, pair.buyer)
        if to_date and to_date.tax_class == pair.tax_class:
            to_date_node = self._taxed_pair_node("the pair to date", to_date)
        else:
            to_date_node = Node(label=f"the pair to date: nothing is {tax_class}", amount=ZERO)
        return Node(
            label=f"{label}, {tax_class}",
            amount=pair.total,
            formula="the pair to date − what was already invoiced",
            assumption="a correction is invoiced on the original sale, with the same taxes",
            parts=[to_date_node, self._invoiced_node(pair)],
        )

    def _invoiced_node(self, row: Pair) -> Node:
        """Show, as a deduction, what was invoiced for a row's seller, buyer and tax class."""
        earlier = [pairs.find_pair(row.seller, row.buyer) for pairs in self.pairs.invoiced]
        invoiced = Totals.from_pairs(
            [pair for pair in earlier if pair and pair.tax_class == row.tax_class]
        )
        corrects = self.document.corrects
        where = f"up to {corrects}" if corrects else "elsewhere, while `allocation` was off"
        return Node(
            label=f"less what was invoiced {where}",
            amount=-invoiced.total,
            parts=[
                Node(label="amount", amount=-invoiced.amount),
                Node(label="VAT", amount=-invoiced.vat),
                Node(label="EWT, which the buyer withheld", amount=invoiced.ewt),
            ],
        )

    def explain_tax_transfer(self, transfer: TaxTransfer) -> Node:
        """Explain the participant's taxes that move on or off one direct member's bill."""
        period = self.document.for_period
        return Node(
            label=f"{self.title}: taxes of {transfer.participant} on the bill of {transfer.member}",
            amount=transfer.vat + transfer.ewt,
            formula=f"the taxes on its pairs in the documents of {period}",
            assumption="when a restatement moves lines to another member, their taxes move too",
            parts=[Node(label="VAT", amount=transfer.vat), Node(label="EWT", amount=transfer.ewt)],
        )

    def _taxed_pair_node(self, label: str, pair: Pair) -> Node:
        """Explain what a pair's buyer pays: the amount and its VAT, less the tax withheld."""
        return Node(
            label=label,
            amount=pair.total,
            formula="amount + VAT − EWT",
            parts=[self._amount_node(pair), self._vat_node(pair), self._ewt_node(pair)],
            inputs=[
                self._status_node("seller", pair.seller),
                self._status_node("buyer", pair.buyer),
            ],
        )

    def explain_unallocated(self, share: ParticipantPairs) -> Node:
        """Explain the part of a participant's lines that no pair covers."""
        return Node(
            label=f"{self.title}: unallocated for {share.participant}",
            amount=share.unallocated,
            formula="its lines − its pairs as seller + its pairs as buyer",
            assumption="its part of the pool's movement and the rounding have no counterparty,"
            " and no tax",
            parts=[
                self._lines_node("its lines", share.participant, share.net),
                Node(label="less its pairs as seller", amount=-share.sales.amount),
                Node(label="its pairs as buyer", amount=share.purchases.amount),
            ],
        )

    def _amount_node(self, pair: Pair) -> Node:
        """Explain a pair's amount before tax: an installment, or a pro-rata share of trading."""
        if self.document.claim:
            formula = f"the installments of {pair.buyer}, which are its purchase from the claimant"
            return Node(label="amount", amount=pair.amount, clause="DC 10.4", formula=formula)
        sales = self.to_date.totals.sales[pair.seller]
        purchases = self.to_date.totals.purchases[pair.buyer]
        volume = self.to_date.volume
        seller = self._lines_node(f"lines of {pair.seller}", pair.seller, sales)
        buyer = self._lines_node(f"lines of {pair.buyer}", pair.buyer, -purchases)
        if self.for_auditor:
            formula = f"sales × purchases / the market's volume = {sales} × {purchases} / {volume}"
            market = Node(label="volume: the greater of all sales and all purchases", amount=volume)
            inputs = [seller, buyer, market]
        elif pair.seller == self.participant:
            formula = _formula_without_counterparty(sales, purchases, volume)
            inputs = [seller]
        else:
            formula = _formula_without_counterparty(purchases, sales, volume)
            inputs = [buyer]
        return Node(
            label="amount",
            amount=pair.amount,
            exact=format_quotient(sales.exact * purchases.exact / volume.exact),
            formula=formula,
            rounding="to centavos, pair by pair, half away from zero",
            assumption="a participant's lines add up to its sales if positive, and to its"
            " purchases if negative",
            inputs=inputs,
        )

    def _lines_node(self, label: str, participant: str, total: Money) -> Node:
        """Show a total as the sum of a participant's lines, on this and on earlier statements."""
        parts = [
            Node(label=f"{line.kind} for {line.for_period}", amount=line.amount)
            for line in self.lines_of[participant]
        ]
        if earlier := total - self.document.net(participant):
            parts.insert(0, Node(label="on earlier statements", amount=earlier))
        return Node(label=label, amount=total, parts=parts)

    def _vat_node(self, pair: Pair) -> Node:
        """Explain a pair's VAT, or say why it has none."""
        if pair.tax_class == "vatable":
            return self._tax_node("VAT", pair.vat, pair.amount, "vat_percent")
        if self.to_date.status_of(pair.seller).non_vatable:
            return Node(label="VAT: zero-rated, since the seller is non-vatable", amount=pair.vat)
        return Node(label="VAT: zero-rated, since the buyer is zero-rated", amount=pair.vat)

    def _ewt_node(self, pair: Pair) -> Node:
        """Explain the expanded withholding tax (EWT) on a pair, or say why there is none."""
        buyer = self.to_date.status_of(pair.buyer)
        if is_withheld(self.to_date.status_of(pair.seller), buyer):
            label = "EWT, which the buyer withholds"
            return self._tax_node(label, -pair.ewt, -pair.amount, "ewt_percent")
        if buyer.withholding_agent:
            reason = "the seller has an income tax holiday"
        else:
            reason = "the buyer is not a withholding agent"
        return Node(label=f"EWT: none, since {reason}", amount=pair.ewt)

    def _tax_node(self, label: str, tax: Money, amount: Money, setting: str) -> Node:
        """Explain a tax as an amount times the percentage that a setting gives."""
        percent: Quantity = getattr(self.pairs.terms.rates, setting)
        return Node(
            label=label,
            amount=tax,
            exact=format_quotient(amount.exact * percent.exact / 100),
            formula=f"{amount} × {percent.decimal.normalize():f} % ({setting})",
            rounding="to centavos, pair by pair, half to even",
            sources=cite(self.facts, [self._receipt_of_setting(setting, percent)]),
        )

    def _receipt_of_setting(self, setting: str, percent: Quantity) -> int | None:
        """Return the receipt of the message that set a rate, unless it has been revised since."""
        changes = self.facts.current(SettingsChanged).values()
        receipt = None
        for change in sorted(changes, key=lambda change: change.fact.from_period):
            for recorded in (change, *change.conflicting):
                applies = recorded.fact.from_period <= self.tax_period
                if applies and setting in recorded.fact.changes:
                    is_used = recorded.fact.changes[setting] == percent
                    receipt = recorded.receipt if is_used else None
        return receipt

    def _status_node(self, role: str, party: str) -> Node:
        """Show the tax status of a pair's seller or buyer, and cite it if the reader may see it."""
        label = f"tax status of the {role}, {party}"
        status = self.pairs.terms.statuses.get(party)
        if status is None:
            return Node(label=f"{label}: not declared, so no flag was taken as set")
        flags = ", ".join(name for name, is_set in status._asdict().items() if is_set)
        node = Node(
            label=f"{label}: {flags or 'no flag is set'}",
            assumption=f"the status is that of the statement of {self.tax_period}",
        )
        declaration = self.declarations.find_in_effect(party, self.tax_period)
        may_cite = self.for_auditor or party == self.participant
        # A correction that no adjustment has picked up is not the source of this status.
        if may_cite and declaration and declaration.fact.status == status:
            node.sources = cite(self.facts, [declaration.receipt])
        return node


def _formula_without_counterparty(own: Money, other: Money, volume: Money) -> str:
    """Write a pair's formula with the counterparty's total shown only as a share of the market."""
    share = format_quotient(other.exact / volume.exact)
    return f"{own} × the counterparty's share of the market, {share}"
