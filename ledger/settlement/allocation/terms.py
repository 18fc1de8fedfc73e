"""The tax statuses and rates of a period."""

from collections import defaultdict
from collections.abc import Iterable

from ledger.domain.documents import TaxTerms
from ledger.errors import Held
from ledger.messages.facts import TaxStatusDeclared
from ledger.rules.allocation import Rates
from ledger.settlement.facts.facts import Facts, RecordedFact
from ledger.settlement.trading.problems import format_names


class Declarations:
    """Each participant's declarations, the latest `from_period` first."""

    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        self._declared: dict[str, list[RecordedFact[TaxStatusDeclared]]] = defaultdict(list)
        every = facts.current(TaxStatusDeclared).values()
        for recorded in sorted(every, key=lambda each: each.fact.from_period or "", reverse=True):
            self._declared[recorded.fact.participant].append(recorded)

    def in_force(self, participant: str, period: str) -> RecordedFact[TaxStatusDeclared] | None:
        for recorded in self._declared.get(participant, ()):
            if (recorded.fact.from_period or "") <= period:
                return recorded
        return None

    def terms(self, period: str, parties: Iterable[str], *, hold: bool) -> TaxTerms:
        """A party with no status, or a disputed one, raises Held or else is left out."""
        statuses, undeclared, reasons = {}, [], []
        for party in sorted(parties):
            recorded = self.in_force(party, period)
            if recorded is None:
                undeclared.append(party)
            elif recorded.conflicting:
                reasons.append(self._facts.tie(recorded))
            else:
                statuses[party] = recorded.fact.status
        if undeclared:
            reasons.append(
                f"no tax status in {period} for {format_names(undeclared)}; declare each (wesm.tax_status.declared)"
            )
        if reasons and hold:
            raise Held(reasons)
        settings = self._facts.settings(period)
        return TaxTerms(Rates(settings.vat_percent, settings.ewt_percent), statuses)
