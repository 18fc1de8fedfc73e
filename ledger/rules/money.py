"""Exact amounts, the one rounding rule, and the split that always adds up."""

import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import ClassVar, Self

MILLION = 10**6
_NUMBER = re.compile(
    r"[+-]?(?:[0-9]{1,40}(?:\.[0-9]{0,60})?|\.[0-9]{1,60})(?:[eE][+-]?[0-9]{1,3})?"
)


def divide(numerator: int, denominator: int) -> int:
    """The quotient by a positive denominator, rounded half away from zero."""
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
        """Read decimal text or a whole number. Raises ValueError for anything else, floats included."""
        text = str(value) if type(value) in (str, int, Decimal) else ""
        if not _NUMBER.fullmatch(text):
            raise ValueError(
                f"{value!r:.60} is not a number; write digits with a point, such as -4.25"
            )
        whole, _, decimals = text.partition(".")
        if len(decimals) == cls.PLACES and decimals.isdigit():
            return cls(int(whole + decimals))
        return cls._entered(Fraction(text), text)

    @classmethod
    def _entered(cls, value: Fraction, text: str) -> Self:
        return cls.rounded(value)

    @classmethod
    def rounded(cls, value: Fraction) -> Self:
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
        return f"{'-' if self.units < 0 else ''}{digits[: -self.PLACES]}.{digits[-self.PLACES :]}"

    def __format__(self, spec: str) -> str:
        return format(self.decimal, spec) if spec else str(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}.parse('{self}')"


class Money(Fixed):
    """Pesos, to the centavo."""

    __slots__ = ()
    PLACES = 2

    @classmethod
    def _entered(cls, value: Fraction, text: str) -> Self:
        if (value * 100).denominator != 1:
            raise ValueError(f"{text} has part of a centavo; give pesos with at most 2 decimals")
        return cls.rounded(value)


class Quantity(Fixed):
    """A price, energy, power, percentage or weight, to 6 decimals. Longer inputs are rounded."""

    __slots__ = ()
    PLACES = 6


ZERO = Money()


def pesos(product: int) -> Money:
    """Round a sum of price × MWh, both in millionths, to centavos."""
    return Money(divide(product, 10**10))


def split(total: Money, weights: Mapping[str, Fixed]) -> dict[str, Money]:
    """Share a total by weight: exact shares rounded down, then a centavo each to the largest remainders.

    Ties go to the smaller id. Parties with no weight are left out; at least one must have some.
    """
    parties = sorted(party for party, weight in weights.items() if weight.units > 0)
    if not parties:
        raise ValueError("there is nobody to share the amount")
    whole, size = sum(weights[party].units for party in parties), abs(total.units)
    shares = {party: divmod(size * weights[party].units, whole) for party in parties}
    spare = size - sum(share for share, _ in shares.values())
    favoured = set(sorted(parties, key=lambda party: -shares[party][1])[:spare])
    sign = -1 if total.units < 0 else 1
    return {party: Money(sign * (shares[party][0] + (party in favoured))) for party in parties}
