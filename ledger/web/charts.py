"""Calculates the coordinates of a bar chart. The templates draw it as SVG."""

from collections.abc import Sequence
from decimal import Decimal
from itertools import count

from ledger.rules.money import Fixed

# Figures are placed by their value in whole hundredths, so that no floats are needed.
_ONE = 100
_AXIS_SUFFIXES = {10**12: "T", 10**9: "B", 10**6: "M", 10**3: "k", 1: ""}
_MAX_GRID_STEPS = 5
_MAX_COLUMN_LABELS = 8
_MAX_BAR_WIDTH = 44


def _to_hundredths(figure: Fixed | None) -> int:
    return int(figure.exact * _ONE) if figure else 0


def _choose_grid_step(span: int) -> int:
    """Return the smallest step of 1, 2, 5, 10, 20... that covers a span with few grid lines.

    The span and the step are both in hundredths.
    """
    steps = (digit * _ONE * int(10**power) for power in count() for digit in (1, 2, 5))
    return next(step for step in steps if span <= _MAX_GRID_STEPS * step)


class ChartLayout:
    """Places a column for each period or day, on a scale that includes zero and every figure.

    Coordinates are SVG units, measured from the top left corner.
    """

    WIDTH = 560
    HEIGHT = 220
    LEFT = 52
    TOP = 10
    BOTTOM = 194

    def __init__(self, column_count: int, figures: Sequence[Fixed | None]) -> None:
        values = [_to_hundredths(figure) for figure in figures]
        lowest = min([0, *values])
        highest = max([_ONE, *values])
        self._step = _choose_grid_step(highest - lowest)
        # Both ends of the scale are rounded outwards to a grid line.
        self._scale_min = lowest - lowest % self._step
        self._scale_max = highest + (-highest) % self._step
        self._column_count = column_count
        # A bar fills two thirds of its column.
        self.bar_width = min(_MAX_BAR_WIDTH, (self.WIDTH - self.LEFT) * 2 // (3 * column_count))
        self.label_every = (column_count + _MAX_COLUMN_LABELS - 1) // _MAX_COLUMN_LABELS

    def x(self, column: int) -> int:
        """Return the horizontal centre of a column, counting columns from 0."""
        half_columns = 2 * column + 1
        return self.LEFT + (self.WIDTH - self.LEFT) * half_columns // (2 * self._column_count)

    def y(self, figure: Fixed | None) -> int:
        """Return the vertical coordinate of a figure. None is placed at zero."""
        return self._scale_to_y(_to_hundredths(figure))

    def _scale_to_y(self, hundredths: int) -> int:
        """Convert a value on the scale to a vertical coordinate, which grows downwards."""
        plot_height = self.BOTTOM - self.TOP
        span = self._scale_max - self._scale_min
        return self.BOTTOM - plot_height * (hundredths - self._scale_min) // span

    def list_grid_lines(self) -> list[tuple[int, str]]:
        """Return the vertical coordinate and the label, such as "2.5M", of each grid line."""
        largest = max(self._scale_max, -self._scale_min)
        unit = next(unit for unit in _AXIS_SUFFIXES if unit * _ONE <= largest)
        lines = []
        for value in range(self._scale_min, self._scale_max + 1, self._step):
            label = f"{Decimal(value) / (unit * _ONE):,}{_AXIS_SUFFIXES[unit]}" if value else "0"
            lines.append((self._scale_to_y(value), label))
        return lines
