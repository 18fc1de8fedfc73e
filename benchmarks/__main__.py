"""Runs the named benchmarks, or all of them, and prints a Markdown table."""

import os
import platform
import shutil
import sys
from importlib import import_module
from pathlib import Path

NAMES = (
    "close",
    "national",
    "year_behind",
    "false_alarms",
    "scaling",
    "feed",
    "since",
    "history",
    "claims_desk",
    "contracts",
    "meters",
    "estimates",
    "restatement",
    "allocation",
    "web",
    "redistribution",
    "importing",
    "meter_files",
    "intake",
)
FOLDER = Path(".bench")


def main(names: list[str]) -> None:
    if unknown := set(names) - set(NAMES):
        sys.exit(
            f"no benchmark is named {', '.join(sorted(unknown))}; choose from {', '.join(NAMES)}"
        )
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| work | figure | target | measured |\n|---|---|---|---|", flush=True)
    for name in names or NAMES:
        folder = FOLDER.resolve() / name
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        for figure in import_module(f"benchmarks.{name}").measure(folder):
            value = f"{figure.value:,.2f}{'' if figure.unit == '×' else ' '}{figure.unit}"
            target = figure.target + (": **missed**" if figure.missed else "")
            print(f"| {figure.work} | {value} | {target} | {figure.detail} |", flush=True)
        shutil.rmtree(folder)


main(sys.argv[1:])
