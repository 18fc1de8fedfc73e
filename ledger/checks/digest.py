"""The digest by which an approval names a run's result.

It covers every amount that the run would post, and the date that was requested. It leaves out log
positions, notes, findings and the actual date of issue, so only a change of amounts alters it.
"""

from hashlib import sha256

from msgspec.structs import asdict

from ledger.domain.documents import Allocation
from ledger.messages import codec
from ledger.messages.statement import Line
from ledger.settlement.runs.calculation import Calculation
from ledger.settlement.runs.results import PeriodCorrection, RunResult

_DIGEST_HEX_DIGITS = 32
# A regular expression that matches a digest.
DIGEST = f"[0-9a-f]{{{_DIGEST_HEX_DIGITS}}}"
# These fields of an `Allocation` follow from the date of issue.
_DOCUMENT_DATES = ("date", "due_date")


def digest_of(result: RunResult) -> str:
    """Return the digest of a run's result, as it was calculated for its date of issue."""
    run = result.run
    if result.calculation:
        figures = ["final", run.period, run.requested, *_statement_figures(result.calculation)]
    elif result.corrections:
        figures = [result.kind, run.period, run.requested, *_correction_figures(result.corrections)]
    else:
        # The run only corrects the date of a final run.
        figures = ["date", run.period, run.requested, run.revision]
    return sha256(codec.encode_canonical(figures)).hexdigest()[:_DIGEST_HEX_DIGITS]


def _statement_figures(calculation: Calculation) -> list[object]:
    """Return a statement's amounts, its installment plans and its documents for invoicing."""
    statement = calculation.statement
    lines = _sort_lines(statement.lines)
    deferred = _sort_lines(statement.deferred)
    # The run also fixes a claim's later installments, which its lines do not show.
    plans = sorted(calculation.billing.plans, key=lambda plan: plan.claim)
    documents = _invoicing_figures(calculation.allocation) if calculation.allocation else None
    return [(statement.surplus, statement.pool, lines, deferred), plans, documents]


def _correction_figures(corrections: list[PeriodCorrection]) -> list[object]:
    """Return what an adjustment or a restatement changes, and what determines its taxes."""
    periods = []
    invoicing: list[object] = []
    for correction in corrections:
        adjustment = correction.adjustment
        figures = (
            adjustment.run.period,
            adjustment.surplus,
            adjustment.lrcc,
            adjustment.correction,
            _sort_lines(adjustment.differences),
            adjustment.restated,
        )
        periods.append(figures)
        if correction.documents:
            invoicing.append(_invoicing_figures(correction.documents))
        if correction.corrected_terms:
            invoicing.append((adjustment.run.period, correction.corrected_terms))
    return [periods, invoicing]


def _invoicing_figures(allocation: Allocation) -> object:
    """Return what determines an allocation's pairs and taxes, beyond its statement's lines.

    Ordinary documents follow from the lines and the tax terms. Hashing only the terms keeps the
    digests of release 0.2.0 valid. A cumulative document also depends on earlier statements.
    """
    if not any(document.cumulative for document in allocation.documents):
        return allocation.terms
    fields = asdict(allocation)
    return {name: value for name, value in fields.items() if name not in _DOCUMENT_DATES}


def _sort_lines(lines: list[Line]) -> list[Line]:
    return sorted(lines, key=lambda line: line.key)
