"""Look up the tax statuses, the tax rates and the way of invoicing corrections for a period."""

from collections import defaultdict
from collections.abc import Iterable

from ledger.diagnostics import Diagnostic
from ledger.domain.documents import TaxTerms
from ledger.errors import Held
from ledger.messages.facts import SettingsChanged, TaxStatusDeclared
from ledger.rules.allocation import Rates
from ledger.settlement.facts.fact_resolution import RecordedFact
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.problems import format_names


def uses_credit_notes(facts: Facts, period: str) -> bool:
    """Return whether the period's statement invoices corrections with credit notes."""
    # `facts.settings` raises Held if any of the period's settings conflict. Avoid it when no
    # message sets this mode, so that a conflict in an unrelated setting holds no run.
    changes = facts.unretracted(SettingsChanged)
    if not any(change.fact.correction_documents for change in changes):
        return False
    return facts.settings(period).correction_documents == "credit_note"


class TaxDeclarations:
    """The participants' declared tax statuses, each in effect from its `from_period` on."""

    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        self._latest_first: dict[str, list[RecordedFact[TaxStatusDeclared]]] = defaultdict(list)
        declarations = list(facts.current(TaxStatusDeclared).values())
        declarations.sort(key=lambda declaration: declaration.fact.from_period or "", reverse=True)
        for declaration in declarations:
            self._latest_first[declaration.fact.participant].append(declaration)

    def find_in_effect(
        self, participant: str, period: str
    ) -> RecordedFact[TaxStatusDeclared] | None:
        """Return the declaration that applies to a participant in a period, if it has one."""
        for declaration in self._latest_first.get(participant, ()):
            if (declaration.fact.from_period or "") <= period:
                return declaration
        return None

    def find_terms(self, period: str, parties: Iterable[str], *, hold: bool) -> TaxTerms:
        """Return a period's tax rates and the statuses of the parties.

        If a party has no status or conflicting ones, raise Held with `hold`, or else omit it.
        """
        statuses = {}
        undeclared = []
        reasons = []
        for party in sorted(parties):
            declaration = self.find_in_effect(party, period)
            if declaration is None:
                undeclared.append(party)
            elif declaration.conflicting:
                reasons.append(self._facts.describe_conflict(declaration))
            else:
                statuses[party] = declaration.fact.status
        if undeclared:
            reasons.append(_describe_undeclared(undeclared, period))
        if reasons and hold:
            raise Held(reasons)
        settings = self._facts.settings(period)
        return TaxTerms(Rates(settings.vat_percent, settings.ewt_percent), statuses)


def _describe_undeclared(parties: list[str], period: str) -> Diagnostic:
    return Diagnostic(
        "missing_tax_status",
        f"no tax status is declared in {period} for {format_names(parties)}",
        hint="send wesm.tax_status.declared for each; `wesm-ledger template tax-status` prints a"
        " table to fill in",
        values={"period": period, "participants": parties},
    )
