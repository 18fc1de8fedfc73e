"""Writes examples/meters: a made-up month, 2025-03, with meter files in the market operator's
layout.
"""

import random
import zipfile
from collections import Counter
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path

from ledger.rules.calendar import MANILA

FOLDER = Path(__file__).parent / "meters"
START, HOURS = datetime(2025, 2, 26, tzinfo=MANILA), 28 * 24
# Percent of the peak, for each hour of a day.
DEMAND = (
    62,
    58,
    56,
    55,
    56,
    60,
    66,
    74,
    84,
    92,
    97,
    99,
    96,
    98,
    100,
    97,
    92,
    90,
    95,
    94,
    89,
    82,
    74,
    67,
)
METER_HEADER = "SEIL,BDATE,TIME,KW_DEL,KWH_DEL,KVARH_DEL,KW_REC,KWH_REC,KVARH_REC,ESTIMATION_FLAG"
# Each load's meter: its peak in kW, and the minutes of a row.
LOADS = {"MTR-CITY-1": (18_000, 15), "MTR-CITY-2": (12_000, 60), "MTR-COOP-1": (9_000, 60)}
TABLES = {
    "participants": [
        "participant,role,name,tin,address",
        'GENCO,generator,Sample Generation,000-000-001-00000,"1 Example Street, Sample City"',
        'CITY-POWER,du,Sample City Power,000-000-002-00000,"2 Example Street, Sample City"',
        'HILL-COOP,du,Sample Hill Cooperative,000-000-003-00000,"3 Example Street, Sample City"',
    ],
    "issuer": [
        "issuer,tin,address,contact,payment_instructions",
        'Sample Market Operator (fictional),000-000-000-00000,"1 Example Avenue, Sample City",'
        "billing@operator.example,"
        '"Pay to Example Bank, account 0000-0000-00, and quote the bill\'s number."',
    ],
    "resources": [
        "resource,participant,region",
        "PLANT,GENCO,LUZON",
        "CITY,CITY-POWER,LUZON",
        "COOP,HILL-COOP,LUZON",
    ],
    "meters": [
        "meter,resource",
        "MTR-PLANT-1,PLANT",
        "MTR-CITY-1,CITY",
        "MTR-CITY-2,CITY",
        "MTR-COOP-1,COOP",
    ],
    "pool": ["period,balance", "2025-03,0"],
    "settings": ["from_period,review,strict_import", "2025-03,findings,yes"],
}


def text(lines: list[str]) -> str:
    return "".join(f"{line}\n" for line in lines)


def meter_row(
    meter: str, end: datetime, minutes: int, delivered: int, received: int, flag: str = ""
) -> str:
    channels = (f"{kwh * 60 // minutes},{kwh},{kwh // 4}" for kwh in (delivered, received))
    return f"{meter},{end:%Y-%m-%d,%H:%M},{','.join(channels)},{flag}"


def meter_files(noise: random.Random) -> dict[str, list[str]]:
    files, withdrawn = {}, Counter[int]()
    for meter, (peak, minutes) in LOADS.items():
        files[meter] = [METER_HEADER]
        for start in range(0, HOURS * 60, minutes):
            hour, end = start // 60, START + timedelta(minutes=start + minutes)
            kwh = peak * DEMAND[hour % 24] * noise.randint(97, 103) * minutes // 600_000
            withdrawn[hour] += kwh
            files[meter].append(
                meter_row(
                    meter,
                    end,
                    minutes,
                    kwh,
                    0,
                    "E" * (meter == "MTR-COOP-1" and hour in (200, 201)),
                )
            )
    # The plant makes what the loads take, and losses of 2.5 %.
    made = (
        (START + timedelta(hours=hour + 1), kwh * 1025 // 1000) for hour, kwh in withdrawn.items()
    )
    return files | {
        "MTR-PLANT-1": [
            METER_HEADER,
            *(meter_row("MTR-PLANT-1", end, 60, 0, kwh) for end, kwh in made),
        ]
    }


def prices(noise: random.Random) -> list[str]:
    lines = ["resource,interval_end,price,loss,congestion"]
    for step in range(HOURS * 12):
        end, marginal = (
            START + timedelta(minutes=5 * step + 5),
            55 * DEMAND[step // 12 % 24] + noise.randint(-9, 9) * 20,
        )
        for resource, percent in (("PLANT", 0), ("CITY", 4), ("COOP", 6)):
            loss = Decimal(marginal * percent) / 100
            lines.append(f"{resource},{end:%Y-%m-%d %H:%M},{marginal + loss},{loss},0")
    return lines


def declaration() -> list[str]:
    ends = (START + timedelta(hours=hour + 1) for hour in range(HOURS))
    header = ["Interval,Hourly,,,,", "Selling MTN,Billing ID,Reference MTN,Date,BCQ,Buyer MTN"]
    return [*header, *(f"PLANT,CITY-POWER,PLANT,{end:%Y-%m-%d %H:%M},12," for end in ends)]


def main() -> None:
    noise = random.Random(1)
    FOLDER.mkdir(exist_ok=True)
    for name, lines in (TABLES | meter_files(noise) | {"contracts": declaration()}).items():
        (FOLDER / f"{name}.csv").write_bytes(text(lines).encode())
    with zipfile.ZipFile(FOLDER / "prices.zip", "w") as archive:
        archive.writestr(
            zipfile.ZipInfo("prices.csv"), text(prices(noise)), zipfile.ZIP_DEFLATED, 9
        )


if __name__ == "__main__":
    main()
