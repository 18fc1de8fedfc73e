"""A participant's standing with the tax authority."""

from ledger.messages.codec import Id, Period
from ledger.messages.facts.base import Fact


class TaxStatusDeclared(Fact, kw_only=True, frozen=True):
    """What decides the VAT and the withholding tax on a participant's sales and purchases, from a period on."""

    TYPE, TOPIC, KEY = "wesm.tax_status.declared", "reference", ("participant", "from_period")

    participant: Id
    from_period: Period | None = None
    withholding_agent: bool
    income_tax_holiday: bool
    non_vatable: bool
    zero_rated: bool
