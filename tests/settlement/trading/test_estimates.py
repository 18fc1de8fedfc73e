"""Meter multipliers, backup meters, and estimates for missing data."""

import json
import lzma
from pathlib import Path

import pytest

from ledger.audit.verify import verify
from ledger.rules.estimation import EnergySource
from ledger.settlement.facts.corrections import notices
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.surplus import surplus_from_intervals
from ledger.store import receipts
from ledger.store.log import Log
from tests.settlement.scenario import Scenario
from tests.settlement.trading.metering import DAY, FIVES, at, data, price, register, schedule, serve
from tests.support import codes, values_of


def sources(story, participant="A", allow_gaps=False):
    """Return a participant's non-zero figures by source, from current data."""
    surplus = surplus_from_intervals(Market(Facts(story.log)), "2025-03", allow_gaps)
    energy = surplus.energy_sources[participant]
    return {
        name: str(value) for name in energy.__struct_fields__ if (value := getattr(energy, name))
    }


@pytest.fixture
def hour(story):
    """A's resource has the meter M, and estimation is off."""
    serve(story.open("2025-03"), "a", "A")
    register(story, "M")
    return story


@pytest.fixture
def auto(hour):
    hour.send("settings.changed", from_period="2025-01", estimation="auto")
    return hour


def test_the_net_is_multiplied_before_it_is_rounded(hour):
    register(hour, "M", multiplier="120000", revision=1)
    data(hour, "M", "0.0104", received_kwh="0.0001")
    assert hour.final("2025-03") == {"A energy": "-1236.00"}


def test_revising_a_multiplier_corrects_all_of_that_registrations_rows(hour):
    register(hour, "M", multiplier="3", **{"from": at("10:30")})
    data(hour, "M", 1200)
    assert hour.final("2025-03") == {"A energy": "-2400.00"}
    register(hour, "M", multiplier="2", revision=1, **{"from": at("10:30")})
    hour.adjust("2025-03")
    assert hour.final("2025-04", allow_gaps=True)["A energy 2025-03"] == "600.00"


def test_a_multiplier_of_one_agrees_with_a_registration_that_gives_none(hour):
    register(hour, "M", multiplier="1.0")
    data(hour, "M", 1200)
    assert notices(hour.log, 1, receipts.next_number(hour.log) - 1) == []
    assert hour.final("2025-03") == {"A energy": "-1200.00"}


def test_rows_that_differ_only_after_the_multiplier_conflict_for_import_and_for_the_run(hour):
    register(hour, "M", multiplier="100000", revision=1)
    data(hour, "M", "0.0121")
    data(hour, "M", "0.0122")
    last = receipts.next_number(hour.log) - 1
    assert codes(notices(hour.log, last, last)) == ["tie"]
    assert codes(hour.held("2025-03")) == ["conflicting_rows"]


def test_a_multiplier_that_gives_an_impossible_energy_holds_the_run(hour):
    register(hour, "M", multiplier="9000000", revision=1)
    data(hour, "M", 9000000)
    assert values_of(hour.held("2025-03"), "energy_too_large")["names"] == ["M"]


@pytest.mark.parametrize(
    ("fields", "code"),
    [
        ({"multiplier": "0"}, "multiplier_not_positive"),
        ({"multiplier": "-1"}, "multiplier_not_positive"),
        ({"multiplier": "10000000"}, "number_too_large"),
        ({"backup_for": "M"}, "backup_for_itself"),
    ],
)
def test_an_impossible_registration_is_refused(story, fields, code):
    assert story.refused("meter.registered", meter="M", resource="a", **fields).code == code


@pytest.mark.parametrize("actual_first", [False, True])
def test_an_actual_row_replaces_estimates_of_equal_revision_without_a_conflict(hour, actual_first):
    rows = [(2000, True), (1200, False)]
    for kwh, estimated in reversed(rows) if actual_first else rows:
        data(hour, "M", kwh, estimated=estimated)
    data(hour, "M", 3000, estimated=True)
    assert notices(hour.log, 1, receipts.next_number(hour.log) - 1) == []
    assert hour.final("2025-03") == {"A energy": "-1200.00"}
    assert hour.statement("2025-03").get("notes", []) == []


def test_an_estimate_of_a_higher_revision_still_replaces_an_actual_row(hour):
    data(hour, "M", 1200)
    data(hour, "M", 2400, revision=1, estimated=True)
    assert sources(hour) == {"sender_estimate": "2.400000"}


def test_a_backup_is_never_added_and_its_missing_rows_are_no_gap(hour):
    register(hour, "B", backup_for="M")
    data(hour, "M", 1200)
    data(hour, "B", 300, time="10:15", minutes=15)
    assert hour.final("2025-03") == {"A energy": "-1200.00"}


def test_tables_can_give_the_multiplier_the_backup_and_the_setting(hour, tmp_path):
    meters = tmp_path / "meters.csv"
    meters.write_text("meter,resource,multiplier,backup_for\nB,a,1400,M\n")
    settings = tmp_path / "settings.csv"
    settings.write_text("from_period,estimation\n2025-03,auto\n")
    hour.text("import", str(meters), str(settings))
    data(hour, "B", "0.5")
    assert hour.final("2025-03") == {"A energy": "-700.00"}


def test_with_estimation_off_a_backup_is_not_used(hour):
    register(hour, "B", backup_for="M")
    data(hour, "B", 1200)
    assert values_of(hour.held("2025-03"), "missing_meter_data")["names"] == ["M"]


def test_two_backups_at_a_time_hold_the_run_until_one_is_ended(auto):
    register(auto, "B", backup_for="M")
    register(auto, "C", backup_for="M", **{"from": at("10:30")})
    data(auto, "B", 600, time="10:30", minutes=30)
    data(auto, "C", 60, minutes=30)
    assert values_of(auto.held("2025-03"), "two_backup_meters")["backups"] == ["B", "C"]
    register(auto, "B", backup_for="M", until=at("10:30"), revision=1)
    assert auto.lines("2025-03") == {"A energy": "-660.00"}


def test_a_backup_for_an_unknown_meter_holds_the_run(hour):
    data(hour, "M", 1200)
    register(hour, "B", backup_for="m")
    assert values_of(hour.held("2025-03"), "unknown_main_meter")["backup_for"] == "m"


def test_the_backup_comes_first_with_its_own_multiplier_and_direction(auto):
    register(auto, "B", backup_for="M", multiplier="10", delivered="injection")
    data(auto, "B", -60, time="10:30", minutes=30)
    data(auto, "B", -999, minutes=30, estimated=True)
    schedule(auto, "a", "-0.2")
    data(auto, "M", 9000, weeks_back=1)
    assert sources(auto) == {"backup": "0.600000", "schedule": "1.200000"}
    assert auto.final("2025-03") == {"A energy": "-1800.00"}


def test_the_schedule_stands_for_the_whole_resource_only_while_no_meter_has_data(auto):
    register(auto, "N")
    data(auto, "N", 60, time="10:30", minutes=30)
    data(auto, "M", 1200, weeks_back=1)
    schedule(auto, "a", "-1.000001")
    assert sources(auto) == {"actual": "0.060000", "schedule": "6.000006", "history": "0.600000"}
    assert auto.final("2025-03") == {"A energy": "-6660.01"}
    notes = " ".join(auto.statement("2025-03")["notes"])
    assert all(figure in notes for figure in ("0.060000", "6.000006", "0.600000", "6.600006"))


def test_history_is_the_latest_four_actual_weeks_of_eight(auto):
    for weeks_back, kwh in {2: 1200, 3: 2400, 5: 3600, 7: 4800, 8: 99000}.items():
        data(auto, "M", kwh, weeks_back)
    data(auto, "M", 99000, weeks_back=1, estimated=True)
    assert auto.final("2025-03") == {"A energy": "-3000.00"}


def test_history_reaches_back_eight_weeks_and_no_further(auto):
    data(auto, "M", 9000, weeks_back=9)
    assert values_of(auto.held("2025-03"), "missing_meter_data")["intervals"] == 12
    data(auto, "M", 1200, weeks_back=8)
    assert auto.lines("2025-03") == {"A energy": "-1200.00"}


def test_history_leaves_out_the_meters_time_at_another_resource(auto):
    register(auto, "M", "elsewhere", revision=1)
    register(auto, "M", multiplier="2", **{"from": at("00:00", weeks_back=1)})
    data(auto, "M", 600, weeks_back=1)
    data(auto, "M", 9000, weeks_back=2)
    assert auto.final("2025-03") == {"A energy": "-1200.00"}


def test_history_never_pays_a_generator_and_then_only_that_meter_counts_as_zero(auto):
    register(auto, "N")
    data(auto, "N", 1200)
    data(auto, "M", -5000, weeks_back=1)
    assert values_of(auto.held("2025-03"), "missing_meter_data")["names"] == ["M"]
    assert sources(auto, allow_gaps=True) == {"actual": "1.200000", "missing_intervals": "12"}
    assert auto.final("2025-03", allow_gaps=True) == {"A energy": "-1200.00"}


def test_a_conflict_in_the_history_that_is_used_holds_the_run(auto):
    data(auto, "M", 1200, weeks_back=2)
    wrong = data(auto, "M", 2400, weeks_back=2)
    assert values_of(auto.held("2025-03"), "conflicting_rows")["ids"][1] == wrong
    auto.retract(wrong)
    assert auto.lines("2025-03") == {"A energy": "-1200.00"}


def test_a_resource_with_no_meters_is_treated_as_one_meter(auto):
    data(auto, "M", 0)
    serve(auto, "b", "B")
    row = {"resource": "b", "interval_end": at("11:00", weeks_back=1), "minutes": 60, "mwh": "-6"}
    auto.send("readings.recorded", rows=[row])
    schedule(auto, "b", "-1", FIVES[:2])
    assert auto.final("2025-03") == {"B energy": "-7000.00"}


def test_a_resource_known_only_from_earlier_periods_files_is_not_estimated(auto):
    data(auto, "M", 1200)
    auto.send("resources.observed", regions={"gone": "LUZON"})
    row = {"resource": "gone", "interval_end": at("11:00", weeks_back=1), "mwh": "-6"}
    auto.send("readings.recorded", rows=[row])
    assert auto.final("2025-03") == {"A energy": "-1200.00"}


def test_in_an_hourly_market_only_the_missing_minutes_are_estimated(auto):
    auto.send("settings.changed", from_period="2025-03", interval_minutes=60)
    data(auto, "M", 100, time="10:15", minutes=15)
    data(auto, "M", 1200, weeks_back=1)
    schedule(auto, "a", "-50", ["11:00"])
    assert auto.final("2025-03") == {"A energy": "-1000.00"}


def test_each_interval_shows_its_least_reliable_source(auto):
    data(auto, "M", 100, time="10:15", minutes=15)
    data(auto, "M", 0, time="10:30", minutes=15, estimated=True)
    data(auto, "M", 300, weeks_back=1, time="10:45", minutes=15)
    (day,) = Market(Facts(auto.log)).map_days("2025-03", True, lambda day: day, [DAY])
    expected = ["actual", "sender_estimate", "history", "missing"]
    shown = day.sources.least_reliable[120:132, day.registry.column["a"]]
    assert [EnergySource(source).label for source in shown[::3]] == expected
    assert day.sources.estimated_mwh(EnergySource.HISTORY)[126:129, 0].tolist() == [100000] * 3


def test_actual_data_replaces_the_estimate_in_the_next_adjustment(auto):
    data(auto, "M", 1200, weeks_back=1)
    auto.final("2025-03")
    data(auto, "M", 1500)
    auto.adjust("2025-03")
    assert auto.final("2025-04", allow_gaps=True)["A energy 2025-03"] == "-300.00"


def nodes_under(node):
    yield node
    for child in [*node.get("parts", ()), *node.get("inputs", ())]:
        yield from nodes_under(child)


def test_an_explanation_cites_the_rows_behind_each_estimate_and_the_other_meters(auto):
    register(auto, "M", multiplier="2", revision=1)
    register(auto, "N")
    register(auto, "B", backup_for="M")
    healthy = data(auto, "N", 60, time="10:30", minutes=30)
    backup = data(auto, "B", 300, time="10:15", minutes=15)
    past = [data(auto, "M", 1200, weeks_back=1), data(auto, "M", 2400, weeks_back=3)]
    scheduled = schedule(auto, "a", "-1")
    auto.final("2025-03")
    (line,) = json.loads(auto.explained("2025-03", "A"))["lines"]

    def cited(node):
        ids = {source["id"] for below in nodes_under(node) for source in below.get("sources", ())}
        return ids & {healthy, backup, scheduled, *past}

    nodes = list(nodes_under(line["tree"]))
    estimates = [node for node in nodes if "MWh estimated" in node["label"]]
    assert [(node["label"].split()[0], cited(node)) for node in estimates] == [
        *[("-0.100000", {backup})] * 3,
        *[("-0.300000", set(past))] * 3,
        *[("-1.000000", {scheduled})] * 6,
    ]
    assert healthy in cited(line["tree"])
    assert "× multiplier 2.000000" in estimates[3]["inputs"][0]["formula"]


def outdated(story):
    return {item["period"]: item["changes"] for item in story.status()["outdated"]}


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda story: data(story, "M", 1500), ["interval rows"]),
        (lambda story: data(story, "M", 1500, weeks_back=2, revision=1), ["estimates"]),
        (lambda story: data(story, "M", 1500, weeks_back=8), ["estimates"]),
        (lambda story: schedule(story, "a", "-1"), ["estimates"]),
        (lambda story: register(story, "M", multiplier="2", revision=1), ["meters"]),
        (
            lambda story: story.send("settings.changed", from_period="2025-03", estimation="off"),
            ["estimates"],
        ),
        (lambda story: data(story, "M", 1500, weeks_back=2, time="12:00"), None),
    ],
)
def test_status_names_a_final_period_whose_estimates_would_change(auto, change, named):
    data(auto, "M", 1200, weeks_back=2)
    auto.final("2025-03")
    assert outdated(auto) == {}
    change(auto)
    assert outdated(auto).get("2025-03") == named


def test_turning_estimation_on_leaves_a_complete_period_up_to_date(hour):
    data(hour, "M", 1200)
    hour.final("2025-03")
    hour.send("settings.changed", from_period="2025-01", estimation="auto")
    assert outdated(hour) == {}


@pytest.mark.parametrize("allow_gaps", [False, True])
def test_estimates_do_not_weight_an_administered_price(auto, allow_gaps):
    register(auto, "B", backup_for="M")
    for weeks_back, meter, amount in ((1, "B", 9000), (2, "M", 2000)):
        price(auto, "a", amount, weeks_back)
        data(auto, meter, -1200, weeks_back)
    ends = [at(time, weeks_back=1) for time in FIVES]
    auto.send(
        "schedules.published",
        rows=[{"resource": "a", "interval_end": end, "mwh": 5} for end in ends],
    )
    data(auto, "M", -1200)
    auto.send(
        "intervention.declared",
        regions=["LUZON"],
        first_interval=at("10:05"),
        last_interval=at("11:00"),
    )
    assert auto.final("2025-03", allow_gaps=allow_gaps) == {"A energy": "2400.00"}


def test_status_names_a_period_whose_administered_price_loses_an_earlier_schedule(hour):
    hour.send("settings.changed", from_period="2025-03", estimation="off")
    price(hour, "a", 9000, weeks_back=1)
    ends = [at(time, weeks_back=1) for time in FIVES]
    rows = [{"resource": "a", "interval_end": end, "mwh": "0.1"} for end in ends]
    hour.send("schedules.published", rows=rows)
    price(hour, "a", 2000, weeks_back=2)
    data(hour, "M", -1200, weeks_back=2)
    data(hour, "M", -1200)
    intervals = {"first_interval": at("10:05"), "last_interval": at("11:00")}
    hour.send("intervention.declared", regions=["LUZON"], **intervals)
    # 1.2 MWh at the mean of 9,000 and 2,000
    assert hour.final("2025-03", allow_gaps=True) == {"A energy": "6600.00"}

    hour.send("settings.changed", from_period="2025-02", estimation="auto")
    assert outdated(hour) == {"2025-03": ["administered prices"]}
    hour.adjust("2025-03")
    # The schedule is now an estimate, so the price is 2,000.
    assert hour.final("2025-04", allow_gaps=True)["A energy 2025-03"] == "-4200.00"


@pytest.fixture
def plant(auto):
    """GEN's plant g has the meter G with a backup, and had to run in the hour's first interval."""
    serve(auto, "g", "GEN")
    register(auto, "G", "g")
    register(auto, "G2", "g", backup_for="G")
    auto.rows("dispatch.recorded", f"{DAY}T10:05", g={"conditions": ["must_run"]})
    return auto


def approve_claim(story):
    """Approve a must-run claim that pays 2,000 a MWh above the price, and settle April."""
    terms = {"claimant": "GEN", "category": "must_run", "period": "2025-03", "resources": ["g"]}
    story.send("claim.filed", claim="C", date="2025-04-14", **terms)
    story.send("claim.documented", claim="C", date="2025-04-14")
    story.send("claim.decided", claim="C", date="2025-04-15", approved=True, cost_per_mwh="3000")
    story.final("2025-04", allow_gaps=True)


@pytest.mark.parametrize("allow_gaps", [False, True])
def test_a_claim_is_not_paid_for_estimated_energy(plant, allow_gaps):
    data(plant, "M", 12000)
    data(plant, "G2", -12000)
    assert plant.final("2025-03", allow_gaps=allow_gaps)["GEN energy"] == "12000.00"
    approve_claim(plant)
    assert plant.final("2025-05", allow_gaps=True) == {}


def test_a_customers_estimated_withdrawal_shares_a_claim(plant):
    data(plant, "M", 12000, weeks_back=1)
    data(plant, "G", -12000)
    plant.final("2025-03")
    approve_claim(plant)
    assert plant.final("2025-05", allow_gaps=True)["A installment C"] == "-500.00"


def test_the_interval_report_includes_estimated_energy(auto):
    data(auto, "M", 1200, weeks_back=1)
    rows = auto.view("intervals", "2025-03")
    assert [row["withdrawal_mwh"] for row in rows] == ["0.100000"] * 12


def test_a_claim_that_waited_for_a_conflict_with_an_estimate_replays_and_then_starts(sqlite):
    """Release 0.2.0 made this store from the messages beside it, and did not bill the claim."""
    packed = Path(__file__).parent / "old_stores" / "actual-after-estimate.db.xz"
    Path(sqlite).write_bytes(lzma.decompress(packed.read_bytes()))
    with Log.open(sqlite) as log:
        story = Scenario(log, sqlite)
        assert story.lines("2025-05") == {}
        assert verify(log).problems == []
        # 2 MWh × (3,000 − 1,000), in four installments
        assert story.final("2025-06", allow_gaps=True)["GEN compensation C"] == "1000.00"
        assert verify(log).problems == []
