"""The run, the notices of `import` and `diff` agree on which row wins and on what conflicts."""

import random
from collections import Counter
from datetime import date

import pytest

from ledger.messages.rows import CONTRACTS, METER_DATA, READINGS
from ledger.rules.calendar import Interval
from ledger.settlement.facts.corrections import notices, receipts_of
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.row_resolution import changed_rows
from ledger.settlement.trading.market import Market
from ledger.store import receipts
from tests.support import codes

DAY = date(2025, 3, 3)
HOUR = range(120, 132)


def end_of(slot):
    return str(Interval.at(DAY, slot))


def test_twelve_readings_agree_with_an_hourly_reading_of_their_sum(story):
    story.open("2025-03").plant()
    rows = [{"resource": "g", "interval_end": end_of(slot)} for slot in HOUR]
    story.send("prices.published", rows=[row | {"price": "10"} for row in rows])
    story.send("readings.recorded", rows=[row | {"mwh": "1"} for row in rows])
    before = Facts(story.log)
    story.send("readings.recorded", rows=[rows[-1] | {"mwh": "12", "minutes": 60}])
    assert notices(story.log, 1, receipts.next_number(story.log) - 1) == []
    assert changed_rows(before, Facts(story.log), READINGS, DAY).tolist() == []
    assert story.final("2025-03", allow_gaps=True) == {"GEN energy": "120.00"}


class Model:
    """Keeps every five-minute value that was sent for one key, and resolves them one at a time."""

    def __init__(self):
        self.sent = {slot: [] for slot in HOUR}

    def add(self, receipt, revision, slots, value):
        for slot in slots:
            self.sent[slot].append((revision, receipt, value))

    def retract(self, receipt):
        for slot, sent in self.sent.items():
            self.sent[slot] = [entry for entry in sent if entry[1] != receipt]

    def leaders(self, slot):
        highest = max(revision for revision, _, _ in self.sent[slot])
        return [entry[1:] for entry in self.sent[slot] if entry[0] == highest]

    def winners(self):
        """Return the winning receipt and value in each slot that has any."""
        return {slot: self.leaders(slot)[0] for slot in HOUR if self.sent[slot]}

    def conflicts(self):
        """Return each conflict as its slot, the later receipt and the winning receipt."""
        return {
            (slot, receipt, winner)
            for slot, (winner, winning_value) in self.winners().items()
            for receipt, value in self.leaders(slot)
            if value != winning_value
        }


def random_row(chance, kind, interval_minutes):
    """Return a row, its slots, and its value: the MWh in each slot, and the reference node."""
    minutes = chance.choice([None, 5, 15, 30, 60])
    length = (minutes or interval_minutes) // 5
    start = chance.choice(HOUR[::length])
    mwh = chance.choice([1, 1, 2])
    reference = chance.choice([None, None, "g"]) if kind is CONTRACTS else None
    row = {
        READINGS: {"resource": "g", "mwh": mwh * length},
        METER_DATA: {"meter": "M", "received_kwh": 1000 * mwh * length},
        CONTRACTS: {"seller": "g", "buyer": "a", "mwh": mwh * length, "reference": reference},
    }[kind]
    row |= {"interval_end": end_of(start + length - 1), "minutes": minutes}
    return row, range(start, start + length), (mwh, reference)


def as_a_run_sees_it(facts, kind):
    """Return the day's total in MWh, and the hours or five-minute slots that have a conflict."""
    (day,) = Market(facts).map_days("2025-03", False, lambda day: day, [DAY])
    if kind is CONTRACTS:
        declared = day.contracts.declared
        mwh, slots = declared.mwh, declared.slot[list(declared.conflicts)]
    else:
        grid = day.readings.own if kind is READINGS else day.readings.meters.grid
        mwh, slots = grid["mwh"], grid.in_conflict.nonzero()[0]
    return int(mwh.sum()) // 10**6, {slot // day.step for slot in slots.tolist()}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("interval_minutes", [5, 60])
@pytest.mark.parametrize("kind", [READINGS, METER_DATA, CONTRACTS], ids=lambda kind: kind.name)
def test_the_run_the_notices_and_the_diff_agree_with_a_plain_model(
    story, kind, interval_minutes, seed
):
    chance = random.Random(f"{kind.name} {interval_minutes} {seed}")
    story.send("settings.changed", from_period="2025-03", interval_minutes=interval_minutes)
    model = Model()
    ids = {}
    seen = Counter()
    for _ in range(16):
        if ids and chance.random() < 0.2:
            retracted = chance.choice(sorted(ids))
            story.retract(ids.pop(retracted))
            model.retract(retracted)
        before, earlier_winners = Facts(story.log), model.winners()
        receipt, revision = receipts.next_number(story.log), chance.choice([0, 0, 0, 1])
        row, slots, value = random_row(chance, kind, interval_minutes)
        ids[receipt] = story.send(kind.type.removeprefix("wesm."), rows=[row], revision=revision)
        model.add(receipt, revision, slots, value)
        after = Facts(story.log)

        total = sum(mwh for _, (mwh, _) in model.winners().values())
        conflict_intervals = {slot * 5 // interval_minutes for slot, _, _ in model.conflicts()}
        assert as_a_run_sees_it(after, kind) == (total, conflict_intervals)

        found = [n for n in notices(story.log, receipt, receipt) if n.code == "tie"]
        opponents = {winner for _, later, winner in model.conflicts() if later == receipt}
        assert bool(found) == bool(opponents)
        assert {receipts_of(notice)[1] for notice in found} <= opponents

        is_changed = any(
            slot not in earlier_winners or earlier_winners[slot][1] != winning_value
            for slot, (_, winning_value) in model.winners().items()
        )
        expected = [receipt] if is_changed else []
        assert changed_rows(before, after, kind, DAY).tolist() == expected
        seen.update([*codes(found), is_changed])
    assert seen[True] and seen[False]
