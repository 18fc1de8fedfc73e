"""A national month as files, and its amounts calculated without the ledger's code."""

from collections import defaultdict
from datetime import datetime, timedelta
from decimal import ROUND_HALF_EVEN, ROUND_HALF_UP, Decimal, localcontext
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

PERIOD = "2025-01"
METER_FIGURES = ("KW_DEL", "KWH_DEL", "KVARH_DEL", "KW_REC", "KWH_REC", "KVARH_REC")

_START = datetime.fromisoformat("2024-12-26T00:00")
_DAYS = 31
_QUARTERS_PER_DAY = 96
_INTERVALS_PER_QUARTER = 3
_MEAN_DEMAND_MW = 12_000
_GENERATION_PER_LOAD = 1.02
_CENTAVO = Decimal("0.01")
_VAT = Decimal("0.12")
_EWT = Decimal("0.02")


class MarketSize(NamedTuple):
    meters: int
    resources: int
    sellers: int
    buyers: int


class CloseMarket:
    """A market whose resources each have some meters of 15-minute data, and five-minute prices.

    Attributes:
        owners: The participant that owns each resource.
        meter_mwh: By meter and quarter of an hour, the energy in each of its five-minute
            intervals, in millionths of a MWh. An injection is positive.
        loss: By resource and five-minute interval, the price of losses in 0.0001 PHP/MWh.
        price: The whole price, in the same form.
    """

    def __init__(self, size: MarketSize) -> None:
        random = np.random.default_rng(23)
        self.sellers = [f"GEN-{number:04}" for number in range(size.sellers)]
        self.participants = self.sellers + [f"DU-{number:04}" for number in range(size.buyers)]
        self.resources = [f"NODE-{number:04}" for number in range(size.resources)]
        owner_index = np.arange(size.resources) % len(self.participants)
        self.owners = [self.participants[index] for index in owner_index]
        self.meter_resource = np.arange(size.meters) % size.resources
        is_plant = owner_index < size.sellers

        quarters = np.arange(_DAYS * _QUARTERS_PER_DAY)
        demand = 1 - 0.2 * np.cos(2 * np.pi * quarters / _QUARTERS_PER_DAY)
        energy = random.uniform(0.5, 1.5, (size.meters, 1)) * demand
        energy *= random.uniform(0.95, 1.05, energy.shape)
        at_plant = is_plant[self.meter_resource]
        mean_load = _MEAN_DEMAND_MW * 10**6 / 12
        energy[~at_plant] *= -mean_load / energy[~at_plant].sum(axis=0).mean()
        load = -energy[~at_plant].sum(axis=0)
        energy[at_plant] *= _GENERATION_PER_LOAD * load / energy[at_plant].sum(axis=0)
        self.meter_mwh = energy.astype(np.int64)

        marginal = np.repeat(demand, _INTERVALS_PER_QUARTER) * 4500 * 10**4
        marginal = (marginal * random.uniform(0.9, 1.1, len(marginal))).astype(np.int64)
        loss_factor = random.uniform(0.01, 0.03, size.resources) * np.where(is_plant, -1, 1)
        self.loss = (loss_factor[:, None] * marginal).astype(np.int64)
        self.price = marginal + self.loss

    def write_files(self, folder: Path) -> None:
        """Write `meters/`, `prices.csv` and the small tables in `reference/`."""
        self._write_reference(folder / "reference")
        self._write_meters(folder / "meters")
        ends = _list_ends(self.price.shape[1], minutes=5).dt.to_string("%Y-%m-%d %H:%M")
        interval, resource = np.divmod(np.arange(self.price.size), len(self.resources))
        prices = {
            "resource": pl.Series(self.resources).gather(resource),
            "interval_end": ends.gather(interval),
            "price": self.price.T.ravel() / 10**4,
            "loss": self.loss.T.ravel() / 10**4,
        }
        pl.DataFrame(prices).write_csv(folder / "prices.csv", float_precision=4)

    def _write_reference(self, folder: Path) -> None:
        participants = [
            f"{name},{'generator' if name in self.sellers else 'du'},Sample Company {name},"
            f"000-000-000-{number:05},{number} Example Street"
            for number, name in enumerate(self.participants)
        ]
        owners = zip(self.resources, self.owners, strict=True)
        meters = enumerate(self.meter_resource)
        tables = {
            "participant,role,name,tin,address": participants,
            "participant,withholding_agent": [f"{name},yes" for name in self.participants],
            "resource,participant,region": [f"{name},{owner},LUZON" for name, owner in owners],
            "meter,resource": [f"METER-{meter:04},{self.resources[at]}" for meter, at in meters],
            "period,balance": [f"{PERIOD},0"],
            "from_period,allocation": [f"{PERIOD},pro_rata"],
            "issuer,tin": ["Sample Market Operator,000-000-000-99999"],
        }
        folder.mkdir(parents=True)
        for number, (header, rows) in enumerate(tables.items()):
            (folder / f"table-{number}.csv").write_text("\n".join([header, *rows, ""]))

    def _write_meters(self, folder: Path) -> None:
        """Write a file for each meter, in the operator's layout."""
        ends = _list_ends(self.meter_mwh.shape[1], minutes=15)
        times = {"BDATE": ends.dt.to_string("%Y-%m-%d"), "TIME": ends.dt.to_string("%H:%M")}
        folder.mkdir()
        for meter, mwh in enumerate(self.meter_mwh):
            kwh = _INTERVALS_PER_QUARTER * mwh / 1000
            channels = (np.abs(np.minimum(kwh, 0)), np.maximum(kwh, 0))
            # Each channel has its kW, kWh and kVArh.
            figures = [channel * factor for channel in channels for factor in (4, 1, 1 / 3)]
            columns = {"SEIL": f"METER-{meter:04}", **times}
            columns |= dict(zip(METER_FIGURES, figures, strict=True)) | {"ESTIMATION_FLAG": None}
            text = pl.DataFrame(columns).write_csv(line_terminator="\r\n", float_precision=3)
            (folder / f"METER-{meter:04}.csv").write_bytes(text.replace(",0.000", ",0").encode())

    def calculate_energy_and_lrcc(self) -> tuple[dict[str, Decimal], dict[str, Decimal]]:
        """Return each participant's `energy` line, and each buyer's LRCC, in pesos."""
        energy: dict[str, int] = defaultdict(int)
        lrcc: dict[str, int] = defaultdict(int)
        for resource, owner in enumerate(self.owners):
            by_quarter = self.meter_mwh[self.meter_resource == resource].sum(axis=0)
            mwh = np.repeat(by_quarter, _INTERVALS_PER_QUARTER).astype(object)
            energy[owner] += mwh @ self.price[resource].astype(object)
            if owner not in self.sellers:
                lrcc[owner] -= mwh @ self.loss[resource].astype(object)
        return _round_to_pesos(energy), _round_to_pesos(lrcc)


def calculate_bill_totals(net: dict[str, Decimal]) -> dict[str, Decimal]:
    """Add each pair's VAT and withholding tax to the participants' net trading amounts."""
    sales = {name: amount for name, amount in net.items() if amount > 0}
    purchases = {name: -amount for name, amount in net.items() if amount < 0}
    volume = max(sum(sales.values()), sum(purchases.values()))
    totals = dict(net)
    with localcontext(prec=50):
        for seller, sold in sales.items():
            for buyer, bought in purchases.items():
                amount = (sold * bought / volume).quantize(_CENTAVO, ROUND_HALF_UP)
                vat = (amount * _VAT).quantize(_CENTAVO, ROUND_HALF_EVEN)
                ewt = (amount * _EWT).quantize(_CENTAVO, ROUND_HALF_EVEN)
                totals[seller] += vat - ewt
                totals[buyer] -= vat - ewt
    return totals


def _list_ends(count: int, minutes: int) -> pl.Series:
    """Return the end times of the period's first `count` intervals of a given length."""
    return pl.Series([_START + timedelta(minutes=minutes * (n + 1)) for n in range(count)])


def _round_to_pesos(products: dict[str, int]) -> dict[str, Decimal]:
    """Round sums of price × MWh, which have 10 decimals, to centavos."""
    return {
        name: Decimal(product).scaleb(-10).quantize(_CENTAVO, ROUND_HALF_UP)
        for name, product in products.items()
    }
