"""Estimates in random markets, against the rules written out one slot at a time in fractions."""

import random
from collections import Counter
from datetime import date, timedelta
from fractions import Fraction
from math import floor

import pytest

from ledger.rules.calendar import Interval
from ledger.rules.estimation import EnergySource
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.market import Market
from ledger.store.log import Log
from tests.support import feed, message

DAY = date(2025, 3, 3)
SLOTS = range(120, 144)  # two hours
WEEKS = range(10)
MILLIONTH = Fraction(1, 10**6)
MAIN_METERS = {"a1": "a", "a2": "a", "b1": "b", "c1": "c", "c2": "c", "c3": "c"}
BACKUPS = {"a1": "a1-backup", "b1": "b1-backup"}
RESOURCES = "abcd"  # d has no meters


def interval(week, slot):
    return Interval.at(DAY - timedelta(weeks=week), slot)


def rounded(value):
    """Round to six decimals, half away from zero."""
    size = floor(abs(value) / MILLIONTH + Fraction(1, 2)) * MILLIONTH
    return size if value >= 0 else -size


def part_of(value, parts, position):
    """Return one five-minute part of a row. The odd millionths go to the earliest parts."""
    whole, odd = divmod(abs(value) / MILLIONTH, parts)
    size = (whole + (position < odd)) * MILLIONTH
    return size if value >= 0 else -size


def text(value):
    units = int(value / MILLIONTH)
    return f"{'-' if units < 0 else ''}{abs(units) // 10**6}.{abs(units) % 10**6:06}"


class RandomMarket:
    """Makes the messages, and keeps each row under every five-minute interval that it covers."""

    def __init__(self, seed, step):
        self.chance = random.Random(f"{seed} {step}")
        self.step = step
        # With one length for all rows the ledger works on whole rows, and otherwise on their parts.
        self.lengths = self.chance.choice([[1], [3], [12], [1, 3, 6, 12]])
        self.messages = [
            message(
                "settings.changed",
                from_period="2024-01",
                estimation="auto",
                interval_minutes=5 * step,
            )
        ]
        self.registrations = {}
        self.meter_rows = {}
        self.readings = {}
        self.schedules = {}
        for resource in RESOURCES:
            self.add_resource(resource)
        for meter, resource in MAIN_METERS.items():
            self.add_meter(meter, resource)
        for main, backup in BACKUPS.items():
            self.add_meter(backup, MAIN_METERS[main], backup_for=main)

    def figure(self, low, high):
        return self.chance.randint(low * 10**6, high * 10**6) * MILLIONTH

    def random_rows(self, share):
        """Yield the intervals of each of some rows that do not overlap."""
        for week in WEEKS:
            length = self.chance.choice(self.lengths)
            for start in SLOTS[::length]:
                if self.chance.random() < share:
                    yield [interval(week, slot) for slot in range(start, start + length)]

    def add_resource(self, resource):
        period = {"from": str(interval(0, SLOTS[0] - 1)), "until": str(interval(0, SLOTS[-1]))}
        terms = {"resource": resource, "participant": "A", "region": "LUZON"}
        self.messages.append(message("resource.registered", **terms, **period))
        rows = []
        for ends in self.random_rows(0.4 if resource == "d" else 0.1):
            mwh = self.figure(-9, 3)
            row = {"resource": resource, "interval_end": str(ends[-1]), "minutes": 5 * len(ends)}
            rows.append(row | {"mwh": text(mwh)})
            for position, end in enumerate(ends):
                self.readings[resource, end] = part_of(mwh, len(ends), position)
        self.messages.append(message("readings.recorded", rows=rows))
        for slot in SLOTS[self.step - 1 :: self.step]:
            if self.chance.random() < 0.5:
                end = interval(0, slot)
                mwh = self.schedules[resource, end] = self.figure(-9, 9)
                row = {"resource": resource, "interval_end": str(end), "mwh": text(mwh)}
                self.messages.append(message("schedules.published", rows=[row]))

    def add_meter(self, meter, resource, **more):
        """Register a meter three times: elsewhere, then here, then with other terms mid-row."""
        moved = interval(self.chance.choice([4, 8, 20]), self.chance.choice(SLOTS))
        changed = interval(self.chance.choice([0, 2]), self.chance.choice(SLOTS))
        self.registrations[meter] = []
        for since, place in ((0, "elsewhere"), (moved, resource), (changed, resource)):
            multiplier = self.chance.choice([1, self.figure(1, 3), self.figure(1, 900_000)])
            delivered = self.chance.choice(["withdrawal"] * 3 + ["injection"])
            self.registrations[meter].append((since, place, multiplier, delivered))
            terms = {"resource": place, "multiplier": text(multiplier), "delivered": delivered}
            start = {"from": str(since)} if since else {}
            self.messages.append(message("meter.registered", meter=meter, **terms, **start, **more))
        rows = []
        for ends in self.random_rows(0.5):
            delivered, received = self.figure(0, 900), self.figure(0, 300)
            estimated = self.chance.random() < 0.2
            row = {"meter": meter, "interval_end": str(ends[-1]), "minutes": 5 * len(ends)}
            channels = {"delivered_kwh": text(delivered), "received_kwh": text(received)}
            rows.append(row | channels | {"estimated": estimated})
            for position, end in enumerate(ends):
                self.meter_rows[meter, end] = (received - delivered, len(ends), position, estimated)
        self.messages.append(message("meter_data.recorded", rows=rows))

    def meter_energy(self, meter, end, resource, actual_only=False):
        """Return a meter's injection at a resource in five minutes, or None."""
        if (meter, end) not in self.meter_rows:
            return None
        net, parts, position, estimated = self.meter_rows[meter, end]
        _, place, multiplier, delivered = [r for r in self.registrations[meter] if r[0] < end][-1]
        if place != resource or (actual_only and estimated):
            return None
        energy = part_of(rounded(net * multiplier / 1000), parts, position)
        return energy if delivered == "withdrawal" else -energy

    def from_history(self, meter, resource, slot):
        past = [interval(week, slot) for week in range(1, 9)]
        if meter:
            found = [self.meter_energy(meter, end, resource, actual_only=True) for end in past]
        else:
            found = [self.readings.get((resource, end)) for end in past]
        latest = [energy for energy in found if energy is not None][:4]
        if latest and (mean := rounded(sum(latest) / len(latest))) <= 0:
            return "history", mean
        return "missing", 0

    def parts_without_the_schedule(self, resource, slots):
        """Yield the source and the energy of each meter in each five minutes of an interval."""
        meters = [meter for meter, place in MAIN_METERS.items() if place == resource] or [None]
        for slot in slots:
            end = interval(0, slot)
            if (resource, end) in self.readings:
                yield "actual", self.readings[resource, end]
                continue
            for meter in meters:
                own = self.meter_energy(meter, end, resource)
                backup = self.meter_energy(BACKUPS.get(meter), end, resource, actual_only=True)
                if own is not None:
                    yield "sender_estimate" if self.meter_rows[meter, end][3] else "actual", own
                elif backup is not None:
                    yield "backup", backup
                else:
                    yield self.from_history(meter, resource, slot)

    def parts(self, resource, slots):
        parts = list(self.parts_without_the_schedule(resource, slots))
        has_data = any(source not in ("history", "missing") for source, _ in parts)
        schedule = self.schedules.get((resource, interval(0, slots[-1])))
        return parts if has_data or schedule is None else [("schedule", schedule)]


@pytest.mark.parametrize("step", [1, 12])
def test_every_reading_and_its_sources_match_the_rules_in_fractions(tmp_path, step):
    seen = Counter()
    for seed in range(12):
        market = RandomMarket(seed, step)
        with Log.open(str(tmp_path / f"{seed}.db"), create=True) as log:
            assert feed(log, *market.messages)[0] == []
            (day,) = Market(Facts(log)).map_days("2025-03", True, lambda day: day, [DAY])
            estimated = {source: day.sources.estimated_mwh(source) for source in range(1, 5)}
            for resource in RESOURCES:
                for start in SLOTS[::step]:
                    parts = market.parts(resource, range(start, start + step))
                    cell = (start + step - 1, day.registry.column[resource])
                    assert int(day.mwh[cell]) * MILLIONTH == sum(mwh for _, mwh in parts)
                    assert day.gaps[cell] == any(source == "missing" for source, _ in parts)
                    for source, table in estimated.items():
                        label = EnergySource(source).label
                        expected = sum(abs(mwh) for name, mwh in parts if name == label)
                        assert int(table[cell]) * MILLIONTH == expected
                    seen.update(source for source, _ in parts)
    assert set(seen) == {source.label for source in EnergySource}
