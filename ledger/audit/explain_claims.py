"""Explains an `installment` or `compensation` line from the run that fixed its claim."""

from ledger.audit.explanation import Node, exactly, roughly, sources
from ledger.domain.installment_plan import InstallmentPlan
from ledger.messages.outbound import PlanScheduled
from ledger.messages.statement import Line
from ledger.rules.calendar import shift
from ledger.rules.money import ZERO, Money, Quantity, split
from ledger.settlement.books.books import Books
from ledger.settlement.claims.claim import Claim
from ledger.settlement.claims.register import ClaimRegister
from ledger.settlement.claims.review import ClaimReview
from ledger.settlement.facts.facts import Facts
from ledger.settlement.replay.runs import recorded_run
from ledger.settlement.runs.calculation import Calculation
from ledger.settlement.trading.market import Market
from ledger.store.log import Log

_QUANTITIES = ("reading", "scheduled", "sold", "ancillary")


def claim_part(
    log: Log, period: str, line: Line, calculation: Calculation, for_auditor: bool
) -> Node:
    name, run = line.claim or "", recorded_run(log, period).run
    plan = Books(log, run.known.position).get(InstallmentPlan, name)
    terms = next(
        (each for each in calculation.billing.plans if each.claim == name), plan.state.terms
    )
    assert terms
    if terms.period == period:
        facts, claim = Facts(log, run.known), calculation.billing.claims.get(name, Claim(name))
        withdrawal = calculation.billing.withdrawal
    else:
        facts, claim = _as_fixed(log, terms)
        withdrawal = _withdrawal(log, terms.period)
    total = claim.amount if claim.state == "approved" and claim.amount is not None else terms.amount
    amount = _amount(facts, claim, total, in_full=for_auditor or line.participant == terms.claimant)
    if line.kind == "compensation":
        label = (
            f"the sum of the installments billed in {period}: an accrual, paid as it is collected"
        )
        return Node(label=label, amount=line.amount, clause="DC 10.4.3, 10.4.5", inputs=[amount])

    share = _share(claim, line.participant, amount)
    amounts = terms.installments[line.participant]
    number = next(n + 1 for n in range(len(amounts)) if shift(terms.period, n) == period)
    node = Node(label=f"installment {number} of {len(amounts)}", amount=line.amount, inputs=[share])
    before = [some for earlier, some in plan.state.billed.items() if earlier < terms.period]
    if Money.total(each for some in before for each in some.values()):
        billed = Money.total(some.get(line.participant, ZERO) for some in before)
        node.label = "the difference after the claim was revised or withdrawn" + (
            f", {node.label}" if len(amounts) > 1 else ""
        )
        node.clause, node.formula = "DC 10.4.3", f"{billed} billed before − {share.amount}"
        return node
    limit, energy = (
        facts.settings(terms.period).rate_impact_limit,
        withdrawal.get(line.participant, Quantity()),
    )
    sign, outcome = (
        ("≤", "one payment") if len(amounts) == 1 else (">", "four equal ones, odd centavos first")
    )
    node.clause, node.assumption = (
        "DC 10.4.2, 10.4.3",
        "the rate impact is judged customer by customer",
    )
    node.formula = (
        f"its share {share.amount} {sign} {limit} PHP/kWh × {energy} MWh withdrawn in {terms.period},"
        f" so {outcome}"
    )
    return node


def _as_fixed(log: Log, terms: PlanScheduled) -> tuple[Facts, Claim]:
    """Review it again as the run that started it did, without recomputing that whole period."""
    run = recorded_run(log, terms.period).run
    register = ClaimRegister(facts := Facts(log, run.known), Books(log, run.known.position))
    claim = register.claims([terms.claim])[terms.claim]
    ClaimReview(Market(facts), register, run.issued, edition=run.edition).review([claim])
    return facts, claim


def _share(claim: Claim, customer: str, amount: Node) -> Node:
    share = Node(label="its share", amount=ZERO, clause="DC 10.4.1", inputs=[amount])
    if (total := amount.amount) and (everyone := Quantity.total(claim.weights.values())):
        mine = claim.weights.get(customer, Quantity())
        share.amount = split(total, claim.weights).get(customer, ZERO)
        share.formula = f"{total} × {mine} / {everyone}"
        share.exact = roughly(total.exact * mine.exact / everyone.exact)
        share.rounding = "down to a centavo, then one more centavo each to the largest remainders"
        if not claim.upstream:
            share.assumption = "weights are withdrawals in the claim's intervals and region"
    return share


def _withdrawal(log: Log, period: str) -> dict[str, Quantity]:
    final = Books(log).period(period).final
    assert final
    return final.withdrawal


def _amount(facts: Facts, claim: Claim, amount: Money, in_full: bool) -> Node:
    """`in_full` adds the claimant's own costs and intervals."""
    node = Node(label="the claim's amount", amount=amount, clause="DC 10.2.4")
    node.sources = sources(facts, (recorded.receipt for recorded in claim.messages))
    decision = claim.decided.fact if claim.decided and not claim.upstream else None
    if claim.state != "approved":
        node.formula = (
            f"nothing: {claim.verdict.reason or 'it was retracted, or awaits a decision'}"
        )
    elif decision is None or decision.amount is not None or claim.assessment is None:
        node.formula = "as approved"
    else:
        node.clause, node.rounding = "DC 10.3.2", "to centavos, and floored at zero"
        node.formula = "Σ eligible quantity × (cost − price paid) + start and stop cost"
        cost, exact = (
            decision.cost_per_mwh or Quantity(),
            (decision.start_stop_cost or ZERO).units * 10**10,
        )
        if in_full and exact:
            node.parts.append(Node(label="start and stop cost", exact=exactly(exact)))
        for each in claim.assessment.counted if in_full else ():
            shortfall = (each.eligible or Quantity()).units * (
                cost - (each.price_paid or Quantity())
            ).units
            basis = ", ".join(
                f"{name} {value}"
                for name in _QUANTITIES
                if (value := getattr(each, name)) is not None
            )
            node.parts.append(
                Node(
                    label=f"{each.resource} at {each.interval_end} ({basis})",
                    exact=exactly(shortfall),
                    formula=f"{each.eligible} × ({cost} − {each.price_paid or 0})",
                    sources=sources(facts, each.receipts),
                )
            )
            exact += shortfall
        node.exact = exactly(exact) if in_full else None
    return node
