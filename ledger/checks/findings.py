"""Findings as the checks draft them, and their completion with ids and source messages."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property, lru_cache

import numpy as np

from ledger.diagnostics import Diagnostic
from ledger.domain.review import Finding, finding_id
from ledger.messages.facts import MeterRegistered
from ledger.messages.rows import METER_DATA, READINGS, SCHEDULES, RowKind
from ledger.rules.money import ZERO, Money
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.stored_rows import StoredRows

REVISE_ROWS = "send the right rows with a higher revision (`wesm-ledger import FILE --revision N`)"
# A finding names this many of the messages that carried its data, which is enough to find a file.
_MAX_SOURCE_MESSAGES = 3
# Many findings begin on the same date. This many tables of rows are kept for them.
_CACHED_TABLES = 8


@dataclass(frozen=True)
class SourceRows:
    """The rows of a kind, on a finding's first date, that name any of the ids. No ids means all."""

    kind: RowKind = READINGS
    ids: Sequence[str] = ()


@dataclass(frozen=True)
class DraftFinding:
    """A finding as a check yields it.

    Attributes:
        subjects: The resources, meters, participants or regions concerned.
        pesos: An estimate of the amount at stake.
        sources: The rows that are in question, or the receipts of the messages that are.
    """

    diagnostic: Diagnostic
    subjects: Sequence[str] = ()
    dates: Sequence[date] = ()
    pesos: Money | None = None
    sources: SourceRows | Sequence[int] = ()


class SourceFinder:
    """Finds the messages that carried some interval rows."""

    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        self._read_rows = lru_cache(_CACHED_TABLES)(lambda kind, day: StoredRows(facts, kind, day))

    def find_receipts(self, source: SourceRows, day: date) -> list[int]:
        """Return the receipts of the messages with those rows on a date, highest revision first.

        Where a resource has no readings of its own, its meters' data or its schedules are used.
        """
        ids = set(source.ids)
        kinds = [source.kind]
        if source.kind is READINGS:
            kinds += [METER_DATA, SCHEDULES]
            ids.update(meter for name in source.ids for meter in self._meters_by_resource[name])
        for kind in kinds:
            if receipts := _find_receipts_in(self._read_rows(kind, day), kind, ids):
                return receipts
        return []

    def name_messages(self, drafts: Iterable[DraftFinding]) -> list[str]:
        """Return the names of the first few messages behind some drafts."""
        receipts: list[int] = []
        for draft in drafts:
            if not isinstance(draft.sources, SourceRows):
                receipts += draft.sources
            elif draft.dates:
                receipts += self.find_receipts(draft.sources, min(draft.dates))
        distinct = list(dict.fromkeys(receipts))
        return [str(self._facts.senders[receipt]) for receipt in distinct[:_MAX_SOURCE_MESSAGES]]

    @cached_property
    def _meters_by_resource(self) -> defaultdict[str, list[str]]:
        meters = defaultdict(list)
        for recorded in self._facts.current(MeterRegistered).values():
            meters[recorded.fact.resource].append(recorded.fact.meter)
        return meters


def _find_receipts_in(rows: StoredRows, kind: RowKind, ids: set[str]) -> list[int]:
    """Return the receipts of the rows that name any of the ids, highest revision first.

    With no ids, all rows count.
    """
    if not len(rows):
        return []
    key_matches = np.array([not ids or not ids.isdisjoint(kind.ids_in(key)) for key in rows.keys])
    row_matches = key_matches[rows.key]
    receipts, first_rows = np.unique(rows["receipt"][row_matches], return_index=True)
    revisions = rows["revision"][row_matches][first_rows]
    return list(receipts[np.argsort(-revisions, kind="stable")].tolist())


def complete_findings(
    check: str, period: str, drafts: Iterable[DraftFinding], sources: SourceFinder
) -> list[Finding]:
    """Turn one check's drafts into findings, with the largest amount at stake first.

    Drafts about the same subjects have the same id, so they become one finding.
    """
    drafts_by_id = defaultdict(list)
    for draft in sorted(drafts, key=lambda draft: -(draft.pesos or ZERO)):
        drafts_by_id[finding_id(check, draft.subjects)].append(draft)
    findings = [_merge_drafts(check, period, same, sources) for same in drafts_by_id.values()]
    return sorted(findings, key=lambda finding: -(finding.pesos or ZERO))


def _merge_drafts(
    check: str, period: str, drafts: list[DraftFinding], sources: SourceFinder
) -> Finding:
    """Make one finding of drafts about the same subjects. Their amounts at stake add up."""
    diagnostic = _merge_diagnostics([draft.diagnostic for draft in drafts])
    dates = [day for draft in drafts for day in draft.dates]
    pesos = Money.total(draft.pesos or ZERO for draft in drafts)
    sentences = [f"{diagnostic.message}.", *diagnostic.detail.splitlines()]
    if pesos:
        sentences.append(f"About PHP {pesos:,} is at stake.")
    return Finding(
        check=check,
        period=period,
        message=" ".join(sentences).removesuffix("."),
        remedy=diagnostic.hint,
        subjects=list(drafts[0].subjects),
        first_date=min(dates, default=None),
        last_date=max(dates, default=None),
        pesos=pesos or None,
        messages=sources.name_messages(drafts),
        diagnostic=diagnostic,
    )


def _merge_diagnostics(diagnostics: list[Diagnostic]) -> Diagnostic:
    """Return the first diagnostic, with the others' texts added to its detail and its hint."""
    first, *others = diagnostics
    details = [first.detail] if first.detail else []
    details += [f"Also, {other.message}. {other.detail}".rstrip() for other in others]
    hints = dict.fromkeys(diagnostic.hint for diagnostic in diagnostics if diagnostic.hint)
    return replace(first, detail="\n".join(details), hint="; ".join(hints))
