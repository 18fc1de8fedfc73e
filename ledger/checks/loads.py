"""Each load's days, against its usual day. One small meter is lost in the balance of a large market."""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from functools import cached_property
from itertools import combinations
from statistics import median_low

import numpy as np

from ledger.checks.figures import Figures, Readings, medians, total
from ledger.checks.wording import runs_of
from ledger.domain.review import Level
from ledger.rules.arrays import Ints, Mask
from ledger.rules.money import Money

PAR = 1000  # ratios are in thousandths
BUYERS = ("du", "dws")
LASTING = 3  # weekdays; a factory may close for a long weekend
_NEAR = Fraction(115, 100)
_MOST_PAIRED = 60  # with more loads astray than this, no two can be told to be swapped


class Loads:
    """Tables have a row for each day, and a column for each resource or each meter."""

    def __init__(
        self,
        figures: Figures,
        readings: Readings,
        roles: Mapping[str, str],
        before: Mapping[str, Level],
    ) -> None:
        self.figures, self.readings, self.names = figures, readings, readings.names
        self.roles = [roles.get(figures.registry.resources[n], "") for n in readings.resource]
        self.known: Mask = np.array([name in before for name in self.names], bool)
        levels = [before.get(name, Level(0, 0)) for name in self.names]
        self.injected_before = np.array([level.injection for level in levels], np.int64)
        self.withdrew_before = np.array([level.withdrawal for level in levels], np.int64)
        self.injecting, self.level = (
            readings.level(readings.injection),
            readings.level(readings.withdrawal),
        )

        self.was_load: Mask = 10 * self.injected_before < self.withdrew_before
        self.drawing: Mask = readings.whole & (10 * readings.injection < readings.withdrawal)
        self.silent: Mask = (
            readings.whole & (2 * readings.active < readings.reported) & (self.injecting == 0)
        )
        self.is_load = self._is_load()
        self.compared: Mask = self.drawing & ~self.silent & self.is_load
        # The market's ups and downs are found from a first guess at the usual sizes, and then taken out of those.
        self.market = self._market_ratio(_ratio(self.level, self._usual(self.level)))
        in_usual_weather = _ratio(self.level, self.market[:, None])
        self.usual = self._usual(in_usual_weather)
        self.ratio = _ratio(in_usual_weather, self.usual)

    def _usual(self, level: Ints) -> Ints:
        return np.where(self.was_load, self.withdrew_before, medians(level, self._typical_days()))

    def _is_load(self) -> Mask:
        """A plant that is out draws a little, and a battery goes both ways. Neither is a load."""
        readings = self.readings
        mostly_draws = 2 * self.drawing.sum(axis=0) > (readings.whole & (readings.active > 0)).sum(
            axis=0
        )
        never_injects = self.known & (self.injected_before == 0) & ~readings.injection.any(axis=0)
        of_a_generator = np.array([role == "generator" for role in self.roles], bool)
        is_load: Mask = (self.was_load | mostly_draws) & (~of_a_generator | never_injects)
        return is_load

    def _typical_days(self) -> Mask:
        """An odd number of them, so that two meters swapped for half the period each keep one half's size."""
        days = self.drawing & ~self.silent
        so_far = days.cumsum(axis=0)
        typical: Mask = days & ((so_far < so_far[-1]) | (so_far[-1] % 2 == 1))
        return typical

    def _market_ratio(self, ratio: Ints) -> Ints:
        """The median load's ratio on each day. Generation and par count too, for a market of few loads."""
        generated = [total(day) for day in self.injecting]
        usual = total(self.injected_before) or sorted(generated)[len(generated) // 2]
        others = np.array(
            [[min(now * PAR // usual, 10**12) if usual else PAR, PAR] for now in generated]
        )
        counted = np.hstack([self.compared, np.ones(others.shape, bool)])
        return np.maximum(medians(np.hstack([ratio, others]).T, counted.T), 1)

    def beyond(self, factor: Fraction) -> Mask:
        """Where a load is that many times its usual size, or as many times smaller."""
        return self.compared & (
            (self.ratio >= min(int(PAR * factor), 2**62)) | (self.ratio <= PAR // factor)
        )

    @cached_property
    def swaps(self) -> list[tuple[tuple[int, int], list[int]]]:
        return list(_swaps(self))

    def moved_within_its_resource(self, column: int, rows: list[int]) -> bool:
        """A load may be switched from one of a resource's meters to another."""
        resource = self.readings.resource[column]
        others = [
            n for n, of in enumerate(self.readings.resource) if of == resource and n != column
        ]
        own, *rest = (self.mean(n, rows) - self.expected(n, rows) for n in (column, *others))
        return 3 * abs(own + sum(rest)) < abs(own)

    def are_its_working_days(self, column: int, rows: list[int]) -> bool:
        """A factory that rests at weekends is above its mean on every weekday, and may not follow the weather."""
        days = np.flatnonzero(self.readings.whole[:, column]).tolist()
        mean, median = self.mean(column, days), median_low(self.level[days, column].tolist())
        as_before = any(
            _near(mean, usual) for usual in (int(self.usual[column]), self.expected(column, days))
        )
        return (
            as_before
            and mean < median
            and len(runs_of(rows)) > 1
            and _near(self.mean(column, rows), median)
        )

    def expected(self, column: int, rows: list[int]) -> int:
        """Its mean level on those days, had it moved with the market."""
        return int(self.usual[column]) * total(self.market[rows]) // (PAR * len(rows))

    def mean(self, column: int, rows: list[int]) -> int:
        return total(self.level[rows, column]) // len(rows)

    def error_worth(self, column: int, rows: list[int]) -> Money:
        """What its difference from the expected level comes to, at its own prices."""
        readings, resource = self.readings, self.readings.resource[column]
        errors = (
            (row, int(self.level[row, column]) - self.expected(column, [row])) for row in rows
        )
        return Money.total(
            self.figures.worth(
                row, error * int(readings.reported[row, column]) * readings.step, resource
            )
            for row, error in errors
        )

    def worth(self, column: int, rows: list[int], energy: Ints) -> Money:
        resource = self.readings.resource[column]
        return Money.total(
            self.figures.worth(row, int(energy[row, column]), resource) for row in rows
        )

    def label(self, column: int) -> str:
        name, resource = self.names[column], self.readings.resource[column]
        of_resource, owner = (
            self.figures.registry.resources[resource],
            self.figures.owners[resource],
        )
        label = (
            name if self.readings is self.figures.resources else f"meter {name} of {of_resource}"
        )
        return f"{label} ({owner})" if owner and owner != of_resource else label


def _near(level: int, other: int) -> bool:
    return other <= level * _NEAR and level <= other * _NEAR


def _ratio(figures: Ints, to: Ints) -> Ints:
    """In thousandths, and capped so that a further product cannot overflow."""
    ratio: Ints = np.minimum(figures * PAR // np.maximum(to, 1), 10**15)
    return ratio


def flagged(where: Mask) -> list[tuple[int, list[int]]]:
    """Each column that has any, with its rows."""
    return [
        (n, np.flatnonzero(where[:, n]).tolist())
        for n in np.flatnonzero(where.any(axis=0)).tolist()
    ]


def _swaps(loads: Loads) -> Iterator[tuple[tuple[int, int], list[int]]]:
    """Two loads that leave their usual sizes on the same days, each for the other's."""
    # The less the loads stray in the ordinary way, the smaller the exchange that stands out.
    strays = np.sort(np.abs(loads.ratio - PAR)[loads.compared])
    scatter = (
        int(strays[len(strays) // 2]) if loads.is_load.sum() >= 6 and len(strays) else PAR // 25
    )
    moved = loads.beyond(1 + Fraction(min(max(5 * scatter, PAR // 10), PAR // 2), PAR))
    astray = [(column, set(rows)) for column, rows in flagged(moved) if len(rows) >= LASTING]
    astray.sort(key=lambda each: -len(each[1]))
    for (a, of_a), (b, of_b) in combinations(sorted(astray[:_MOST_PAIRED]), 2):
        rows = sorted(of_a & of_b)
        if len(rows) >= LASTING and 3 * len(rows) >= 2 * max(len(of_a), len(of_b)):
            usual = loads.expected(a, rows), loads.expected(b, rows)
            misfit = max(abs(loads.mean(a, rows) - usual[1]), abs(loads.mean(b, rows) - usual[0]))
            near = all(
                4 * abs(loads.mean(n, rows) - other) < other
                for n, other in ((a, usual[1]), (b, usual[0]))
            )
            if near and 4 * misfit < abs(usual[0] - usual[1]):
                yield (a, b), rows
