"""Random histories with allocation and direct members, checked by a separate calculation."""

import os
from collections import Counter, defaultdict
from datetime import date
from decimal import ROUND_HALF_EVEN, ROUND_HALF_UP, Decimal

import pytest

from ledger.audit.explain_pairs import explain_pairs
from ledger.audit.verify import verify
from ledger.messages.codec import to_builtins
from ledger.reports.allocations import list_rows, select_documents
from ledger.reports.bills import Bills
from ledger.settlement.books.books import Books
from ledger.store.log import Log
from tests.settlement.runs.test_any_mistake import PERIODS, Market
from tests.settlement.scenario import Scenario
from tests.support import feed, message

FLAGS = ("withholding_agent", "income_tax_holiday", "non_vatable", "zero_rated")
SALES = ("energy", "line_rental", "rebate")
CENTAVO = Decimal("0.01")


class TaxedMarket(Market):
    """Adds tax statuses, rates, direct members and a revised claim to the mistakes of `Market`.

    Attributes:
        tax_facts: For each final period, the messages in effect at its latest run.
    """

    def __init__(self, log, path, seed, credit_notes_from):
        super().__init__(log, path, seed)
        self.tax_facts = {}
        self.send("settings.changed", from_period="2020-02", allocation="pro_rata")
        self.credit_notes_from = credit_notes_from
        for participant in ("A", "B", "C", "GEN", "GEN2"):
            self.send("tax_status.declared", participant=participant, **self.flags())
        self.lasting = set(self.sent)

    def flags(self):
        return {flag: self.chance.random() < 0.4 for flag in FLAGS}

    def in_effect(self):
        return [fact for id, fact in self.sent.items() if id not in self.retracted]

    def declare_taxes(self):
        start = self.chance.choice([None, self.period()])
        if self.chance.random() < 0.7:
            participant = self.chance.choice(["A", "B", "C", "GEN"])
            self.send(
                "tax_status.declared", participant=participant, from_period=start, **self.flags()
            )
        else:
            percent = self.chance.choice(["10", "12", "12.5"])
            self.send("settings.changed", from_period=start or "2024-01", vat_percent=percent)

    def correct_member(self):
        participant = self.chance.choice(["A", "B", "GEN"])
        member = self.chance.choice(["DWS", "C", None])
        self.send(
            "participant.registered", participant=participant, role="du", direct_member=member
        )

    def approve_claim(self):
        self.send(
            "compensation.approved",
            claim="K",
            claimant=self.chance.choice(["GEN", "GEN2"]),
            category="must_run",
            period="2024-10",
            date="2024-12-10",
            amount=self.pesos(100),
            shares={"A": "1"},
        )

    def use_credit_notes(self):
        self.send("settings.changed", from_period="2020-04", correction_documents="credit_note")
        self.lasting.add(next(reversed(self.sent)))

    def settle(self):
        if len(self.final) == self.credit_notes_from:
            self.use_credit_notes()
        count = len(self.final)
        super().settle()
        if len(self.final) > count:
            self.tax_facts[self.final[-1]] = self.in_effect()
            if self.credit_notes_from == 0:
                check_documents_add_up(self)

    def correct(self):
        if not self.final:
            return
        period = self.chance.choice(self.final)
        self.run_correction(period, self.chance.choice(["adjustment", "restatement"]))

    def run_correction(self, period, run):
        # An adjustment stays held if its upstream surplus was retracted.
        if not self.request(period, run, reason="a mistake"):
            return
        for other in self.final:
            if other == period or (run == "restatement" and other > period):
                self.tax_facts[other] = self.in_effect()

    def live(self):
        weights = {
            self.trade: 5,
            self.upstream: 1,
            self.reference: 2,
            self.passing_on: 1,
            self.declare_taxes: 4,
            self.correct_member: 2,
            self.approve_claim: 1,
            self.retract: 2,
            self.settle: 3,
            self.correct: 3,
        }
        steps = self.chance.choices(list(weights), list(weights.values()), k=30)
        for step in (self.trade, *steps, self.settle):
            step()


def find_latest(facts, kind, period, **key):
    """Return the highest revision for each start up to the period, from the earliest start on."""
    by_start = {}
    for fact_kind, data in facts:
        start = data.get("from_period") or ""
        if fact_kind == kind and key.items() <= data.items() and start <= period:
            by_start[start] = data
    return [by_start[start] for start in sorted(by_start)]


def add_taxed_pair(totals, key, amount, facts, period):
    """Add a pair's amount, VAT and EWT to the totals. `key` is its subject, seller and buyer."""
    seller, buyer = (
        find_latest(facts, "tax_status.declared", period, participant=party)[-1]
        for party in key[1:]
    )
    vat_percent = "12"
    for settings in find_latest(facts, "settings.changed", period):
        vat_percent = settings.get("vat_percent", vat_percent)
    is_zero_rated = seller["non_vatable"] or buyer["zero_rated"]
    tax_class = "zero_rated" if is_zero_rated else "vatable"
    totals[*key, tax_class, "amount"] = amount
    if not is_zero_rated:
        vat = amount * Decimal(vat_percent) / 100
        totals[*key, tax_class, "vat"] = vat.quantize(CENTAVO, ROUND_HALF_EVEN)
    if buyer["withholding_agent"] and not seller["income_tax_holiday"]:
        totals[*key, tax_class, "ewt"] = (amount * 2 / 100).quantize(CENTAVO, ROUND_HALF_EVEN)


def list_lines(story):
    """Yield each line of each final statement, with the statement's period."""
    for period in Books(story.log).periods:
        for line in story.statement(period)["lines"]:
            yield period, line


def calculate_trading_pairs(market):
    """Return each period's pairs to date, from nothing but the statements' lines."""
    nets = defaultdict(Counter)
    for _, line in list_lines(market.story):
        if line["kind"] in SALES:
            nets[line["for_period"]][line["participant"]] += Decimal(line["amount"])
    totals = {}
    for period, net in nets.items():
        sales = {party: amount for party, amount in net.items() if amount > 0}
        purchases = {party: -amount for party, amount in net.items() if amount < 0}
        volume = max(sum(sales.values()), sum(purchases.values()))
        for seller, sold in sales.items():
            for buyer, bought in purchases.items():
                amount = (sold * bought / volume).quantize(CENTAVO, ROUND_HALF_UP)
                key = (period, seller, buyer)
                add_taxed_pair(totals, key, amount, market.tax_facts[period], period)
    return totals


def calculate_claim_pairs(market):
    """Return the claim's one pair to date. The claimant is whoever has its accrual now."""
    lines = list(list_lines(market.story))
    accrued = Counter()
    for _, line in lines:
        if line["kind"] == "compensation":
            accrued[line["participant"]] += Decimal(line["amount"])
    totals = {}
    for claimant, amount in (+accrued).items():
        first = min(period for period, line in lines if line["kind"] == "installment")
        add_taxed_pair(totals, ("K", claimant, "A"), amount, market.tax_facts[first], first)
    return totals


def without_zeros(totals):
    return {key: amount for key, amount in totals.items() if amount}


def sum_documents(log):
    """Add up the rows of all documents that have not been replaced."""
    books = Books(log)
    totals = Counter()
    for period in books.periods:
        for row in list_rows(select_documents(books, period)):
            key = (row.claim or row.for_period, row.seller, row.buyer, row.tax_class)
            for figure in ("amount", "vat", "ewt"):
                totals[*key, figure] += getattr(row, figure).decimal
    return without_zeros(totals)


def check_documents_add_up(market):
    expected = calculate_trading_pairs(market) | calculate_claim_pairs(market)
    assert sum_documents(market.story.log) == without_zeros(expected)


def sum_bills(story, member_of):
    """Return each member's totals for trading, rebates, interest and their taxes, over all bills.

    A restatement moves claims and late interest to the right member, but does not recalculate
    them. So they are taken off that member's totals.
    """
    books = Books(story.log)
    totals = Counter()
    for period in books.periods:
        bills = Bills(story.log, period)
        for bill in map(bills.build_bill, bills.members):
            totals[bill.member, "lines"] += bill.lines_total.decimal
            totals[bill.member, "vat"] += bill.vat.decimal
            totals[bill.member, "ewt"] += bill.ewt.decimal
    for _, line in list_lines(story):
        if line["kind"] in ("installment", "compensation", "late_interest"):
            totals[member_of[line["participant"]], "lines"] -= Decimal(line["amount"])
    for (subject, seller, buyer, _, figure), amount in sum_documents(story.log).items():
        if subject == "K" and figure != "amount":
            owed_to_seller = amount if figure == "vat" else -amount
            totals[member_of[seller], figure] -= owed_to_seller
            totals[member_of[buyer], figure] += owed_to_seller
    return without_zeros(totals)


def find_members(facts):
    """Return the member that is billed for each participant, according to the given messages."""
    member_of = {party: party for party in ("A", "B", "C", "GEN", "GEN2")}
    for kind, data in facts:
        if kind == "participant.registered":
            member_of[data["participant"]] = data["direct_member"] or data["participant"]
    return member_of


def check_explanations_add_up(log, period):
    def check(node):
        if parts := node.get("parts"):
            assert sum(Decimal(part["amount"]) for part in parts) == Decimal(node["amount"])
        for child in (*node.get("parts", []), *node.get("inputs", [])):
            check(child)

    for party in {row.buyer for row in list_rows(select_documents(Books(log), period))}:
        for tree in to_builtins(explain_pairs(log, period, party))["trees"]:
            check(tree)


# Four seeds cover each combination of mode and review. Set WESM_TEST_SEEDS to try more.
@pytest.mark.parametrize("seed", range(int(os.environ.get("WESM_TEST_SEEDS", "4"))))
def test_documents_add_up_to_the_pairs_to_date_and_a_restatement_undoes_every_mistake(
    tmp_path, seed
):
    paths = [str(tmp_path / name) for name in ("erring.db", "right.db")]
    with Log.open(paths[0], create=True) as log, Log.open(paths[1], create=True) as right_log:
        # Half of the histories begin with reverse sales, and change to credit notes later. `Market`
        # puts those with an odd seed under review.
        market = TaxedMarket(log, paths[0], seed, credit_notes_from=3 if seed // 2 % 2 else 0)
        market.live()
        market.use_credit_notes()
        if market.officer:
            # The last two runs must not be overtaken by another mistake.
            market.change_something = market.officer.let_time_pass
        # Deferred rebates are on no bill, so release them all.
        for period in PERIODS:
            market.send("distribution.released", period=period, date="2025-01-01")
        market.run_correction(PERIODS[0], "restatement")
        assert market.story.status()["outdated"] == []
        last = PERIODS[len(market.final)]
        assert market.request(last, "final", allow_gaps=True)
        market.tax_facts[last] = market.in_effect()
        check_documents_add_up(market)

        right = Scenario(right_log, paths[1]).register().plant()
        messages = [message(kind, **data) for kind, data in market.in_effect()]
        assert feed(right_log, *messages, today=date(2020, 1, 1))[0] == []
        for period in (*market.final, last):
            right.final(period, allow_gaps=True)
        member_of = find_members(market.in_effect())
        assert sum_bills(market.story, member_of) == sum_bills(right, member_of)

        check_explanations_add_up(log, last)
        assert verify(log).problems == []
