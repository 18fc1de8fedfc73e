"""A made-up market for whole months, whose tables can be changed before they are sent."""

from datetime import timedelta

import numpy as np

from ledger.checks.report import check
from ledger.messages.facts import (
    MeterRegistered,
    ParticipantRegistered,
    PoolOpened,
    ResourceRegistered,
    SettingsChanged,
    TbillPublished,
)
from ledger.messages.rows import CONTRACTS, FLOWS, METER_DATA, PRICES, READINGS
from ledger.rules.calendar import SLOTS, Interval, last_day, shift, trading_dates
from ledger.rules.money import Money, Quantity
from ledger.sample.market import rows_from_tables
from ledger.sample.messages import Publisher
from ledger.service.runs import build_request, settle
from ledger.service.store import Store
from ledger.settlement.facts.intake import ingest

MAY, JUNE = "2025-05", "2025-06"
REGIONS = ("LUZON", "VISAYAS")
_PUBLISHER = Publisher()


def issue_date(period):
    return last_day(period) + timedelta(15)


def send(log, *facts):
    assert not ingest(log, _PUBLISHER.facts(facts)).refusals


def send_rows(log, *every, revision=0):
    messages = [each for rows in every for each in _PUBLISHER.rows(rows, revision=revision)]
    assert not ingest(log, messages).refusals
    return messages


def all_findings(log, period=JUNE, **options):
    return check(log, period, options.pop("issued", issue_date(period)), **options).findings


def findings(log, period=JUNE, **options):
    """Return the findings by the name of their check. Of several, the first is kept."""
    return {finding.check: finding for finding in reversed(all_findings(log, period, **options))}


def settle_final(log, period):
    return settle(Store.from_log(log), build_request(period, "final", date=issue_date(period)))


class Grid:
    """Loads L1…, each of its own utility, and plants: BIG, P1…, SOLAR, PEAKER and BATTERY."""

    def __init__(
        self, seed=1, loads=6, plants=3, minutes=60, noise=0.04, losses=0.025, flows=True, meters=0
    ):
        self.seed, self.step, self.noise, self.losses = seed, minutes // 5, noise, losses
        self.has_flows, self.meters = flows, meters
        random = np.random.default_rng(seed)
        self.loads = [f"L{n + 1}" for n in range(loads)]
        self.plants = ["BIG", *(f"P{n + 1}" for n in range(plants)), "SOLAR", "PEAKER", "BATTERY"]
        self.names = self.loads + self.plants
        self.region = np.arange(len(self.names)) % 2
        self.size = random.permutation(np.geomspace(8, 90, loads))  # MW
        self.weight = np.append(plants, random.uniform(0.5, 1.5, plants))
        self.loss_factor = np.append(
            random.uniform(0.02, 0.06, loads), random.uniform(-0.02, 0, len(self.plants))
        )

    def owner(self, name):
        return f"DU-{name}" if name in self.loads else f"GEN-{name}"

    def open(self, log, period, **settings):
        role = dict.fromkeys(self.loads, "du")
        send(
            log,
            *(
                ParticipantRegistered(participant=self.owner(n), role=role.get(n, "generator"))
                for n in self.names
            ),
            *(
                ResourceRegistered(
                    resource=name, participant=self.owner(name), region=REGIONS[region]
                )
                for name, region in zip(self.names, self.region, strict=True)
            ),
            *(
                MeterRegistered(meter=f"{n}/{k}", resource=n)
                for n in self.names
                for k in range(self.meters)
            ),
            PoolOpened(period=period, balance=Money.parse("400000")),
            TbillPublished(effective=last_day(shift(period, -1)), percent=Quantity.parse("5.5")),
            SettingsChanged(from_period="2020-01", interval_minutes=5 * self.step, **settings),
        )


class Month:
    """`mwh`, `price`, `loss` and `congestion` are by day, interval and resource, in MWh and PHP."""

    def __init__(self, grid, period, weather=1.0, outage=False, extremes=False):
        self.grid, self.dates = grid, trading_dates(period)
        random = np.random.default_rng([grid.seed, self.dates[0].toordinal()])
        self.slots = np.arange(grid.step - 1, SLOTS, grid.step)
        shape, hour, count = (
            (len(self.dates), len(self.slots)),
            (self.slots + 1) / 12,
            len(grid.loads),
        )
        weekday = np.array([(1, 1, 1, 1, 1, 0.93, 0.82)[day.weekday()] for day in self.dates])
        demand = (weather * weekday * random.uniform(0.95, 1.05, shape[0]))[:, None]
        demand = demand * (1 + 0.22 * np.sin((hour - 8) / 12 * np.pi))
        own = random.normal(1, grid.noise, (*shape, count)) * random.normal(
            1, grid.noise / 2, (shape[0], 1, count)
        )
        load = (
            demand[..., None] * own * grid.size * random.uniform(0.96, 1.04, count) * grid.step / 12
        )

        scale = grid.size.sum() * grid.step / 12
        solar = (
            np.maximum(0, np.sin((hour - 6) / 12 * np.pi))
            * random.uniform(0.02, 0.1, (shape[0], 1))
            * scale
        )
        peaker = np.where(demand > np.quantile(demand, 0.98), 0.05, -0.0003) * scale
        battery = np.broadcast_to(
            0.03 * scale * ((hour > 17) & (hour <= 21)) - 0.035 * scale * (hour <= 4), shape
        )
        weights = np.tile(grid.weight, (shape[0], 1, 1))
        weights[10:17, :, 0] *= not outage
        station_use = np.where(weights == 0, -0.004 * scale, 0)
        losses = grid.losses * random.uniform(0.85, 1.15, (shape[0], 1))
        needed = (
            load.sum(axis=2) * (1 + losses) - solar - peaker - battery - station_use.sum(axis=2)
        )
        thermal = needed[..., None] * weights / weights.sum(axis=2, keepdims=True) + station_use
        self.mwh = np.concatenate(
            [-load, thermal, np.stack([solar, peaker, battery], axis=2)], axis=2
        )
        self.flow = (
            -self.mwh[..., grid.region == 1].sum(axis=2)
            + load[..., grid.region[:count] == 1].sum(2) * losses
        )

        marginal = 3800 * demand**2 * random.uniform(0.8, 1.2, shape)
        congestion = np.where(demand > np.quantile(demand, 0.9), 150.0, 0)
        if outage:
            marginal[10:17] *= 2.5
            congestion[10:17] += 2500
        if extremes:
            marginal[3:6, : shape[1] // 5], marginal[20:23, shape[1] // 2 :] = -10_000, 32_000
        self.loss = marginal[..., None] * grid.loss_factor
        self.congestion = congestion[..., None] * (grid.region == 1)
        self.price = marginal[..., None] + self.loss + self.congestion
        self.contracts = {("BIG", "L1"): 0.6 * load[..., 0], ("P1", "L2"): 0.4 * load[..., 1]}
        self.reported, self.priced = np.ones((2, *self.mwh.shape), bool)
        shares = np.arange(1, grid.meters + 1) / max(1, sum(range(grid.meters + 1)))
        self.meter_share = np.tile(shares, (shape[0], 1, len(grid.names), 1))

    def __getitem__(self, name):
        return self.mwh[..., self.grid.names.index(name)]

    def __setitem__(self, name, values):
        self.mwh[..., self.grid.names.index(name)] = values

    def rows(self, kind, keys, **figures):
        intervals = np.concatenate([Interval.at(day, 0) + self.slots for day in self.dates])
        exact = {name: np.rint(values * 10**6).astype(np.int64) for name, values in figures.items()}
        return rows_from_tables(kind, keys, intervals, **exact)

    def readings(self):
        grid = self.grid
        if not grid.meters:
            return self.rows(READINGS, grid.names, mwh=self.mwh).take(np.flatnonzero(self.reported))
        kwh = 1000 * self.mwh[..., None] * self.meter_share
        meters = [f"{name}/{k}" for name in grid.names for k in range(grid.meters)]
        return self.rows(
            METER_DATA, meters, delivered_kwh=np.maximum(-kwh, 0), received_kwh=np.maximum(kwh, 0)
        )

    def send(self, log):
        prices = self.rows(
            PRICES, self.grid.names, price=self.price, loss=self.loss, congestion=self.congestion
        )
        every = [self.readings(), prices.take(np.flatnonzero(self.priced))]
        for (seller, buyer), mwh in self.contracts.items():
            every.append(
                self.rows(CONTRACTS, [f"{seller}\t{buyer}"], mwh=mwh).take(np.flatnonzero(mwh))
            )
        if self.grid.has_flows:
            every.append(self.rows(FLOWS, ["LUZON\tVISAYAS"], mwh=self.flow))
        send_rows(log, *every)
        return self
