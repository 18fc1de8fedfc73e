"""Exact amounts, the one rounding rule, and the split that always adds up."""

import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import ClassVar, Self

from ledger.diagnostics import Diagnostic
from ledger.errors import InvalidValue

MILLION = 10**6
KWH_IN_MWH = 1000
# A price times a quantity, both in millionths, is in units of 10**-12 pesos.
PRODUCT_UNITS_PER_CENTAVO = 10**10
# The limits on the digits keep a malformed value from becoming an enormous integer.
_NUMBER = re.compile(
    r"[+-]?(?:[0-9]{1,40}(?:\.[0-9]{0,60})?|\.[0-9]{1,60})(?:[eE][+-]?[0-9]{1,3})?"
)


def divide(numerator: int, denominator: int) -> int:
    """Divide by a positive denominator, rounding half away from zero."""
    size = (2 * abs(numerator) + denominator) // (2 * denominator)
    return size if numerator >= 0 else -size


class Fixed:
    """A number held as a whole count of its smallest unit."""

    __slots__ = ("units",)
    PLACES: ClassVar[int]

    def __init__(self, units: int = 0) -> None:
        self.units = units

    @classmethod
    def parse(cls, value: object) -> Self:
        """Read decimal text or a whole number. Anything else, even a float, is an InvalidValue."""
        text = str(value) if type(value) in (str, int, Decimal) else ""
        if not _NUMBER.fullmatch(text):
            message = f"{value!r:.60} is not a number"
            hint = "write digits with a decimal point, such as -4.25"
            if isinstance(value, float):
                message = f"{value} is a float, which may not be exact"
                hint = "give the number as a string, a Decimal or an int"
            raise InvalidValue(Diagnostic("invalid_number", message, hint=hint))
        whole, _, decimals = text.partition(".")
        if len(decimals) == cls.PLACES and decimals.isdigit():
            return cls(int(whole + decimals))
        return cls._from_input(Fraction(text), text)

    @classmethod
    def _from_input(cls, value: Fraction, text: str) -> Self:
        """Convert the exact value of a user's text, rounding any extra decimals.

        `text` is for a subclass that refuses extra decimals, and quotes the input in its error.
        """
        return cls.rounded(value)

    @classmethod
    def rounded(cls, value: Fraction) -> Self:
        """Round an exact value to this type's decimals, half away from zero."""
        return cls(divide(value.numerator * 10**cls.PLACES, value.denominator))

    @classmethod
    def total(cls, values: Iterable[Self]) -> Self:
        return cls(sum(value.units for value in values))

    @property
    def exact(self) -> Fraction:
        return Fraction(self.units, 10**self.PLACES)

    @property
    def decimal(self) -> Decimal:
        return Decimal(str(self))

    def __add__(self, other: Self) -> Self:
        return type(self)(self.units + other.units)

    def __sub__(self, other: Self) -> Self:
        return type(self)(self.units - other.units)

    def __neg__(self) -> Self:
        return type(self)(-self.units)

    def __abs__(self) -> Self:
        return type(self)(abs(self.units))

    def __bool__(self) -> bool:
        return self.units != 0

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.units == other.units

    def __lt__(self, other: Self) -> bool:
        return self.units < other.units

    def __le__(self, other: Self) -> bool:
        return self.units <= other.units

    def __hash__(self) -> int:
        return hash(self.units)

    def __str__(self) -> str:
        digits = str(abs(self.units)).zfill(self.PLACES + 1)
        sign = "-" if self.units < 0 else ""
        return f"{sign}{digits[: -self.PLACES]}.{digits[-self.PLACES :]}"

    def __format__(self, spec: str) -> str:
        return format(self.decimal, spec) if spec else str(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}.parse('{self}')"


class Money(Fixed):
    """Pesos, to the centavo."""

    __slots__ = ()
    PLACES = 2

    @classmethod
    def _from_input(cls, value: Fraction, text: str) -> Self:
        """Convert the exact value of a user's text. Raise InvalidValue instead of rounding it."""
        amount = cls.rounded(value)
        if amount.exact != value:
            message = f"{text} has part of a centavo"
            hint = "give pesos with at most 2 decimals"
            raise InvalidValue(Diagnostic("part_of_centavo", message, hint=hint))
        return amount


class Quantity(Fixed):
    """A price, energy, power, percentage or weight, to 6 decimals. Longer inputs are rounded."""

    __slots__ = ()
    PLACES = 6


ZERO = Money()


def pesos(product: int) -> Money:
    """Round a sum of price × MWh, both in millionths, to centavos."""
    return Money(divide(product, PRODUCT_UNITS_PER_CENTAVO))


def split(total: Money, weights: Mapping[str, Fixed]) -> dict[str, Money]:
    """Share a total among parties by weight, so that the shares add up to it exactly.

    Shares are rounded toward zero. The centavos left over go to the largest remainders, and among
    equal remainders to the smaller id. A party with no weight is left out, and at least one party
    must have a weight.
    """
    parties = sorted(party for party, weight in weights.items() if weight.units > 0)
    if not parties:
        message = "there is nobody to share the amount"
        hint = "give at least one party a weight above zero"
        raise InvalidValue(Diagnostic("no_weights", message, hint=hint))
    total_weight = sum(weights[party].units for party in parties)
    size = abs(total.units)
    centavos = {}
    remainders = {}
    for party in parties:
        centavos[party], remainders[party] = divmod(size * weights[party].units, total_weight)
    left_over = size - sum(centavos.values())
    for party in sorted(parties, key=lambda party: -remainders[party])[:left_over]:
        centavos[party] += 1
    sign = -1 if total.units < 0 else 1
    return {party: Money(sign * share) for party, share in centavos.items()}
