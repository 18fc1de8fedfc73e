"""Explains an `installment` or `compensation` line from the run that fixed its claim's amount."""

from collections.abc import Mapping
from typing import NamedTuple

from ledger.audit.explanation import Node, cite, format_product, format_quotient
from ledger.domain.installment_plan import InstallmentPlan
from ledger.messages.facts import ClaimDecided
from ledger.messages.outbound import PlanScheduled
from ledger.messages.statement import Line
from ledger.rules.calendar import shift
from ledger.rules.money import PRODUCT_UNITS_PER_CENTAVO, ZERO, Money, Quantity, split
from ledger.settlement.books.books import Books
from ledger.settlement.claims.claim import Claim
from ledger.settlement.claims.figures import ClaimInterval
from ledger.settlement.claims.register import ClaimRegister
from ledger.settlement.claims.review import ClaimReview
from ledger.settlement.facts.facts import Facts
from ledger.settlement.replay.runs import recorded_run
from ledger.settlement.runs.calculation import Calculation
from ledger.settlement.trading.market import Market
from ledger.store.log import Log

_INTERVAL_QUANTITIES = ("reading", "scheduled", "sold", "ancillary")


class _ScheduledClaim(NamedTuple):
    """A claim as the run that scheduled its installments saw it, with each customer's MWh then."""

    facts: Facts
    claim: Claim
    withdrawal: Mapping[str, Quantity]


def explain_claim_line(
    log: Log, period: str, line: Line, calculation: Calculation, for_auditor: bool
) -> Node:
    """Explain a claim's line on the statement of `period`, whose run `calculation` repeats."""
    claim_id = line.claim or ""
    cutoff = recorded_run(log, period).run.known
    plan = Books(log, cutoff.position).get(InstallmentPlan, claim_id)
    new_plans = {scheduled.claim: scheduled for scheduled in calculation.billing.plans}
    terms = new_plans.get(claim_id, plan.state.terms)
    assert terms
    if terms.period == period:
        claim = calculation.billing.claims.get(claim_id, Claim(claim_id))
        as_scheduled = _ScheduledClaim(Facts(log, cutoff), claim, calculation.billing.withdrawal)
    else:
        as_scheduled = _reassess_as_scheduled(log, terms)
    total = terms.amount
    if as_scheduled.claim.state == "approved" and as_scheduled.claim.amount is not None:
        total = as_scheduled.claim.amount
    shows_costs = for_auditor or line.participant == terms.claimant
    amount = _amount_node(as_scheduled.facts, as_scheduled.claim, total, shows_costs)
    if line.kind == "compensation":
        label = (
            f"the sum of the installments billed in {period}: an accrual, paid as it is collected"
        )
        return Node(label=label, amount=line.amount, clause="DC 10.4.3, 10.4.5", inputs=[amount])
    share = _share_node(as_scheduled.claim, line.participant, amount)
    earlier_bills = [bills for when, bills in plan.state.billed.items() if when < terms.period]
    if Money.total(billed for bills in earlier_bills for billed in bills.values()):
        billed_before = Money.total(bills.get(line.participant, ZERO) for bills in earlier_bills)
        return _revised_installment_node(line, period, terms, share, billed_before)
    return _installment_node(line, period, terms, share, as_scheduled)


def _reassess_as_scheduled(log: Log, terms: PlanScheduled) -> _ScheduledClaim:
    """Assess a claim again from the data of the earlier run that scheduled its installments.

    This gives the claim's amount and shares without repeating that whole run.
    """
    final = Books(log).period(terms.period).final
    assert final
    run = final.run
    facts = Facts.of_run(log, run)
    register = ClaimRegister(facts, Books(log, run.known.position))
    claim = register.claims([terms.claim])[terms.claim]
    review = ClaimReview(Market(facts), register, run.issued, edition=run.edition)
    review.review(priced=[claim])  # sets the claim's verdict and amount in place
    return _ScheduledClaim(facts, claim, withdrawal=final.withdrawal)


def _installment_label(customer: str, period: str, terms: PlanScheduled) -> str:
    """Say which of a customer's installments falls in a period, as in "installment 2 of 4"."""
    count = len(terms.installments[customer])
    periods = [shift(terms.period, months) for months in range(count)]
    return f"installment {periods.index(period) + 1} of {count}"


def _installment_node(
    line: Line, period: str, terms: PlanScheduled, share: Node, as_scheduled: _ScheduledClaim
) -> Node:
    """Explain why the rate-impact limit gave a customer one payment or four."""
    limit = as_scheduled.facts.settings(terms.period).rate_impact_limit
    energy = as_scheduled.withdrawal.get(line.participant, Quantity())
    if len(terms.installments[line.participant]) == 1:
        comparison, outcome = "≤", "one payment"
    else:
        comparison, outcome = ">", "four equal ones, odd centavos first"
    return Node(
        label=_installment_label(line.participant, period, terms),
        amount=line.amount,
        clause="DC 10.4.2, 10.4.3",
        formula=f"its share {share.amount} {comparison} {limit} PHP/kWh × {energy} MWh withdrawn"
        f" in {terms.period}, so {outcome}",
        assumption="the rate impact is judged customer by customer",
        inputs=[share],
    )


def _revised_installment_node(
    line: Line, period: str, terms: PlanScheduled, share: Node, billed_before: Money
) -> Node:
    """Explain a line that bills or refunds the difference after a claim was revised."""
    label = "the difference after the claim was revised or withdrawn"
    if len(terms.installments[line.participant]) > 1:
        label += ", " + _installment_label(line.participant, period, terms)
    return Node(
        label=label,
        amount=line.amount,
        clause="DC 10.4.3",
        formula=f"{billed_before} billed before − {share.amount}",
        inputs=[share],
    )


def _share_node(claim: Claim, customer: str, amount: Node) -> Node:
    """Explain a customer's share of a claim's amount, which is split by the claim's weights."""
    share = Node(label="its share", amount=ZERO, clause="DC 10.4.1", inputs=[amount])
    total = amount.amount
    total_weight = Quantity.total(claim.weights.values())
    if not total or not total_weight:
        return share
    weight = claim.weights.get(customer, Quantity())
    share.amount = split(total, claim.weights).get(customer, ZERO)
    share.formula = f"{total} × {weight} / {total_weight}"
    share.exact = format_quotient(total.exact * weight.exact / total_weight.exact)
    share.rounding = "down to a centavo, then one more centavo each to the largest remainders"
    if not claim.upstream:
        share.assumption = "weights are withdrawals in the claim's intervals and region"
    return share


def _amount_node(facts: Facts, claim: Claim, amount: Money, shows_costs: bool) -> Node:
    """Explain a claim's whole amount. `shows_costs` adds the claimant's costs and intervals."""
    node = Node(label="the claim's amount", amount=amount, clause="DC 10.2.4")
    node.sources = cite(facts, (recorded.receipt for recorded in claim.messages))
    decision = claim.decided.fact if claim.decided and not claim.upstream else None
    if claim.state != "approved":
        reason = claim.verdict.reason or "it was retracted, or awaits a decision"
        node.formula = f"nothing: {reason}"
    elif decision is None or decision.amount is not None or claim.assessment is None:
        node.formula = "as approved"
    else:
        node.clause = "DC 10.3.2"
        node.formula = "Σ eligible quantity × (cost − price paid) + start and stop cost"
        node.rounding = "to centavos, and floored at zero"
        if shows_costs:
            _add_costs(node, facts, decision, claim.assessment.counted)
    return node


def _add_costs(
    node: Node, facts: Facts, decision: ClaimDecided, intervals: list[ClaimInterval]
) -> None:
    """Give a claim's node its unrounded total, and a part for each cost that went into it."""
    cost_per_mwh = decision.cost_per_mwh or Quantity()
    total = (decision.start_stop_cost or ZERO).units * PRODUCT_UNITS_PER_CENTAVO
    if total:
        node.parts.append(Node(label="start and stop cost", exact=format_product(total)))
    for interval in intervals:
        unpaid_per_mwh = cost_per_mwh - (interval.price_paid or Quantity())
        shortfall = (interval.eligible or Quantity()).units * unpaid_per_mwh.units
        quantities = {name: getattr(interval, name) for name in _INTERVAL_QUANTITIES}
        basis = ", ".join(f"{name} {mwh}" for name, mwh in quantities.items() if mwh is not None)
        node.parts.append(
            Node(
                label=f"{interval.resource} at {interval.interval_end} ({basis})",
                exact=format_product(shortfall),
                formula=f"{interval.eligible} × ({cost_per_mwh} − {interval.price_paid or 0})",
                sources=cite(facts, interval.receipts),
            )
        )
        total += shortfall
    node.exact = format_product(total)
