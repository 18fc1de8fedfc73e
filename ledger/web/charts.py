"""Calculates the coordinates of the charts. The templates draw them as SVG."""

from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from itertools import count

from ledger.rules.money import Fixed, Quantity
from ledger.service.views.findings import LoadHistory

# Figures are placed by their value in whole hundredths, so that no floats are needed.
_ONE = 100
_AXIS_SUFFIXES = {10**12: "T", 10**9: "B", 10**6: "M", 10**3: "k", 1: ""}
_MAX_GRID_STEPS = 5
_MAX_COLUMN_LABELS = 8
_MAX_BAR_WIDTH = 44
_MAX_DATE_LABELS = 5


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
        """Choose a vertical scale that includes zero and all figures, and the width of the bars."""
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


class HistoryChart:
    """Draws a load's net daily energy as a line, through its history and then through the period.

    Attributes:
        direction: "withdrawn", or "injected" for a resource that injects on balance.
    """

    def __init__(self, load: LoadHistory) -> None:
        days = [*load.history, *load.days]
        net_mwh: list[Quantity | None] = [
            None
            if day.withdrawal_mwh is None or day.injection_mwh is None
            else day.withdrawal_mwh - day.injection_mwh
            for day in days
        ]
        self.direction = "withdrawn"
        if sum(mwh.units for mwh in net_mwh if mwh) < 0:
            self.direction = "injected"
            net_mwh = [None if mwh is None else -mwh for mwh in net_mwh]
        self.layout = ChartLayout(len(days), net_mwh)
        self._net_mwh = net_mwh
        self._dates = [day.date for day in days]
        self._period_start = len(load.history)

    @property
    def history_path(self) -> str:
        """The SVG path of the history. It runs into the period's first day, to show any step."""
        return self._draw_path(range(self._period_start + 1))

    @property
    def period_path(self) -> str:
        return self._draw_path(range(self._period_start, len(self._dates)))

    def _draw_path(self, columns: range) -> str:
        """Return an SVG path through some days. A day without data breaks the line."""
        commands = []
        is_drawing = False
        for column in columns:
            mwh = self._net_mwh[column]
            if mwh is not None:
                point = f"{self.layout.x(column)} {self.layout.y(mwh)}"
                # `h0` draws a dot, so that a single day between two gaps is visible.
                commands.append(f"L{point}" if is_drawing else f"M{point}h0")
            is_drawing = mwh is not None
        return "".join(commands)

    def find_band(self, first: date | None, last: date | None) -> tuple[int, int] | None:
        """Return the left and right edges of a range of dates, or None if the chart lacks them."""
        if first is None or last is None:
            return None
        columns = [column for column, day in enumerate(self._dates) if first <= day <= last]
        if not columns:
            return None
        half_column = max(1, (self.layout.x(1) - self.layout.x(0)) // 2)
        return self.layout.x(columns[0]) - half_column, self.layout.x(columns[-1]) + half_column

    def list_date_labels(self) -> list[tuple[int, date]]:
        """Return the horizontal coordinate and the date of a few evenly spaced days."""
        step = len(self._dates) // _MAX_DATE_LABELS
        columns = range(step // 2, step * _MAX_DATE_LABELS, step)
        return [(self.layout.x(column), self._dates[column]) for column in columns]
