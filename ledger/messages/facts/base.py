"""What all facts share: a type, a topic, a natural key and a revision."""

from collections.abc import Hashable, Iterable
from datetime import date
from typing import ClassVar

from msgspec import Struct, structs

from ledger.diagnostics import Diagnostic
from ledger.errors import InvalidValue
from ledger.messages.codec import Revision, Topic
from ledger.rules.calendar import check_year
from ledger.rules.money import Fixed


class Fact(Struct, kw_only=True, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """An inbound message other than interval rows.

    Of the facts that share a type and a key, the one with the highest revision applies.

    Attributes:
        TYPE: The CloudEvents type.
        TOPIC: The only Kafka topic on which the type is accepted.
        KEY: The fields that identify what the fact is about.
        STREAM_BY: A field whose value selects the stream, so that a run reads only what it needs.
    """

    TYPE: ClassVar[str]
    TOPIC: ClassVar[Topic]
    KEY: ClassVar[tuple[str, ...]] = ()
    STREAM_BY: ClassVar[str | None] = None

    revision: Revision = 0

    def __post_init__(self) -> None:
        for value in structs.astuple(self):
            if isinstance(value, date):
                check_year(value.year, value)
        self.check()

    def check(self) -> None:
        """Raise InvalidValue if a field is out of range or contradicts another."""

    @property
    def key(self) -> tuple[Hashable, ...]:
        """Return the values that a later revision must repeat in order to replace this fact."""
        return tuple(getattr(self, name) for name in self.KEY)

    @property
    def topic(self) -> Topic:
        return self.TOPIC


def invalid_field(code: str, field: str, message: str, hint: str) -> InvalidValue:
    """Return the error to raise when a fact's field has a value that is not allowed."""
    return InvalidValue(Diagnostic(code, message, hint=hint, values={"field": field}))


def require_not_negative(field: str, values: Iterable[Fixed | None]) -> None:
    """Raise InvalidValue if any of a field's values is below zero."""
    for value in values:
        if value is not None and value.units < 0:
            raise invalid_field(
                "negative_value", field, f"`{field}` is {value}", hint="give zero or more"
            )


def require_percentage(field: str, value: Fixed) -> None:
    """Raise InvalidValue unless a field's value is from 0 to 100."""
    if not 0 <= value.exact <= 100:
        raise invalid_field(
            "percent_out_of_range", field, f"`{field}` is {value}", hint="give 0 to 100"
        )


def require_below_limit(field: str, value: Fixed, limit: int) -> None:
    """Raise InvalidValue unless the size of a field's value is below a limit."""
    if abs(value.exact) >= limit:
        raise invalid_field(
            "number_too_large",
            field,
            f"`{field}` is beyond the limit of {limit:,}",
            hint="check the number's unit",
        )
