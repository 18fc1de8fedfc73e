"""A participant's standing with the tax authority."""

from ledger.messages.codec import Id, Period
from ledger.messages.facts.base import Fact
from ledger.rules.allocation import TaxStatus


class TaxStatusDeclared(Fact, kw_only=True, frozen=True):
    """What decides the VAT and the withholding tax on a participant's sales and purchases, from a period on."""

    TYPE, TOPIC, KEY = "wesm.tax_status.declared", "reference", ("participant", "from_period")

    participant: Id
    from_period: Period | None = None
    withholding_agent: bool = False
    income_tax_holiday: bool = False
    non_vatable: bool = False
    zero_rated: bool = False

    @property
    def status(self) -> TaxStatus:
        return TaxStatus(
            self.withholding_agent, self.income_tax_holiday, self.non_vatable, self.zero_rated
        )
