"""Which resource a meter measures."""

from typing import Literal

from msgspec import field

from ledger.messages.codec import Id
from ledger.messages.facts.base import Fact, require
from ledger.messages.facts.market import Instant


class MeterRegistered(Fact, kw_only=True, frozen=True):
    """A meter's spell at a resource. `delivered` says which way that channel's energy goes."""

    TYPE, TOPIC, KEY = "wesm.meter.registered", "reference", ("meter", "since")

    meter: Id
    resource: Id
    delivered: Literal["withdrawal", "injection"] = "withdrawal"
    since: Instant | None = field(default=None, name="from")
    until: Instant | None = None

    def check(self) -> None:
        require(
            not (self.since and self.until) or self.since < self.until, "`until` must follow `from`"
        )
