"""Where a chart's marks go. The templates draw them as SVG."""

from collections.abc import Sequence
from decimal import Decimal

from ledger.rules.money import Fixed

_UNITS = ((10**14, "T"), (10**11, "B"), (10**8, "M"), (10**5, "k"), (100, ""))  # in hundredths


def _hundredths(figure: Fixed) -> int:
    return int(figure.exact * 100)


class Frame:
    """A column for each period or day, on a scale that holds zero and every figure."""

    WIDTH, HEIGHT = 560, 220
    LEFT, TOP, BOTTOM = 52, 10, 194

    def __init__(self, columns: int, figures: Sequence[Fixed | None]) -> None:
        units = [0, *(_hundredths(figure) for figure in figures if figure)]
        low, high = min(units), max(100, *units)
        steps = (first * int(10**power) for power in range(2, 30) for first in (1, 2, 5))
        self._step = next(step for step in steps if high - low <= 5 * step)
        self._low = low - low % self._step
        self._high = high + -high % self._step
        self._columns = columns
        self.bar = min(44, (self.WIDTH - self.LEFT) * 2 // (3 * columns))
        self.label_every = -(-columns // 8)

    def x(self, column: int) -> int:
        return self.LEFT + (self.WIDTH - self.LEFT) * (2 * column + 1) // (2 * self._columns)

    def y(self, figure: Fixed | None) -> int:
        return self._y(_hundredths(figure) if figure else 0)

    def _y(self, hundredths: int) -> int:
        return self.BOTTOM - (self.BOTTOM - self.TOP) * (hundredths - self._low) // (
            self._high - self._low
        )

    def ticks(self) -> list[tuple[int, str]]:
        size, letter = next(unit for unit in _UNITS if unit[0] <= max(self._high, -self._low))
        marks = range(self._low, self._high + 1, self._step)
        return [
            (self._y(mark), f"{Decimal(mark) / size:,}{letter}" if mark else "0") for mark in marks
        ]
