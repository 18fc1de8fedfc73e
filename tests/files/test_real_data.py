"""The files that IEMOP published for 25 June 2026. They are skipped where the files are absent."""

import csv
import json
import re
from collections import Counter
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import pytest

from tests.files.reading import taken
from tests.support import command, figures

MANUAL = Path(__file__).parents[2] / "docs/reference/files.md"
REGIONS = {"CLUZ": "LUZON", "CVIS": "VISAYAS", "CMIN": "MINDANAO"}


@pytest.fixture(scope="module")
def day(market_data, tmp_path_factory):
    """The output of each command that the manual gives for these files."""
    folder, outputs = tmp_path_factory.mktemp("day"), {}
    (folder / "dipc").symlink_to(market_data / "iemop" / "dipc")
    section = MANUAL.read_text("utf-8").split("### Settling a real day")[1].split("\n#")[0]
    for line in re.findall(r"^wesm-ledger (.*)", section, re.MULTILINE):
        words = [
            argument
            for word in line.split()
            for argument in (sorted(folder.glob(word)) if "*" in word else [word])
        ]
        outputs[words[0]] = command(
            *words, *["--format", "json"] * (words[0] != "open-pool"), cwd=folder
        ).stdout
    return outputs


@pytest.fixture(scope="module")
def intervals(day):
    return {(row["interval_end"], row["region"]): row for row in json.loads(day["intervals"])}


def test_the_real_day_settles_to_the_centavo(market_data, day):
    statement = json.loads(day["settle"])
    expected = json.loads((market_data / "iemop/dipc.expected.json").read_text())["2026-06"]
    assert statement["surplus"] == "61421074.34"
    assert figures(statement) == figures(expected)


def test_all_900_load_weighted_prices_match_iemops_own(market_data, intervals):
    theirs = {}
    for path in market_data.glob("iemop/final_lwap_*.csv"):
        for row in csv.DictReader(path.read_text().splitlines()[:-1]):
            text = row["TIME_INTERVAL"] + " 12:00:00 AM" * (" " not in row["TIME_INTERVAL"])
            end = datetime.strptime(f"{text} +0800", "%m/%d/%Y %I:%M:%S %p %z")
            theirs[end.isoformat(), REGIONS.get(row["REGION_NAME"])] = Decimal(row["LWAP"])
    gaps = [
        abs(Decimal(row["load_weighted_price"]) - theirs[key]) for key, row in intervals.items()
    ]
    assert len(gaps) == 900 and max(gaps) <= Decimal("0.001")


def test_the_sign_of_the_flows_is_the_one_that_balances_each_region(market_data, intervals):
    exports = Counter()
    for flow in taken(market_data / "iemop/RTDHS_20260625.csv")["flows.recorded"]:
        exports[flow["interval_end"], flow["from_region"]] += Decimal(flow["mwh"])
        exports[flow["interval_end"], flow["to_region"]] -= Decimal(flow["mwh"])

    def balanced(sign):
        """The intervals and regions where what is left over could be line losses."""
        rows = ((intervals[key], sign * mwh) for key, mwh in exports.items())
        losses = (
            (Decimal(r["injection_mwh"]) - mwh) / Decimal(r["withdrawal_mwh"]) - 1
            for r, mwh in rows
        )
        return sum(0 <= share < Decimal("0.05") for share in losses)

    assert len(exports) == 3 * 288
    assert balanced(1) > 0.99 * len(exports) > 3 * balanced(-1)


@pytest.mark.parametrize(
    ("pattern", "kind"),
    [
        ("mru_*.csv", "conditions.reported"),
        ("PSM_COG_*.csv", "conditions.reported"),
        ("RTD_*.csv", "prices.published"),
    ],
)
def test_every_line_between_the_header_and_eof_is_a_row(market_data, pattern, kind):
    (path,) = (market_data / "iemop").glob(pattern)
    assert len(taken(path)[kind]) == len(path.read_text().splitlines()) - 2


def test_the_generator_list_puts_each_plant_in_the_region_that_the_results_give(market_data):
    (listed,) = taken(market_data / "iemop/CAPEG_20260625.csv")["generators.listed"]
    (observed,) = taken(market_data / "iemop/dipc/DIPCEF_202606251200.zip")["resources.observed"]
    both = listed["generators"].keys() & observed["regions"].keys()
    assert len(both) > 400
    assert all(listed["generators"][each]["region"] == observed["regions"][each] for each in both)


def test_the_treasury_bill_rates_load_with_a_notice_for_the_blank_month(market_data):
    notices = []
    assert (
        len(taken(market_data / "tbill_91day_monthly.csv", notices)["tbill.published"])
        == 5 * 12 + 8 - 1
    )
    assert len(notices) == 1 and "2017-12" in str(notices[0].values)


def test_a_raise_by_merit_order_is_constrain_on_and_reserve_capacities_are_not_used(market_data):
    for pattern, condition in (
        ("mot_*", "constrain_on"),
        ("valid_so_*", "constrain_on"),
        ("mru_*", "must_run"),
    ):
        (path,) = (market_data / "iemop").glob(pattern)
        assert {row["condition"] for row in taken(path)["conditions.reported"]} == {condition}
    assert taken(market_data / "iemop/CAPER_20260625.csv") == {}
