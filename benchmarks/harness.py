"""Times whole processes, and holds a figure beside its target."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

BIN = Path(sys.executable).parent
LEDGER, KAFKA = BIN / "wesm-ledger", BIN / "wesm-kafka"


class Figure(NamedTuple):
    work: str
    value: float
    unit: str  # "×" for a ratio
    detail: str = ""  # the measurements that it comes from
    at_most: float | None = None
    at_least: float | None = None

    @property
    def target(self) -> str:
        if self.at_most is not None:
            return f"at most {self.at_most:g}"
        return "" if self.at_least is None else f"at least {self.at_least:g}"

    @property
    def missed(self) -> bool:
        too_high = self.at_most is not None and self.value > self.at_most
        return too_high or (self.at_least is not None and self.value < self.at_least)


class Timed(NamedTuple):
    seconds: float
    gigabytes: float  # the peak of resident memory
    output: str


# A child starts with its parent's peak of memory, so a small process stands between the benchmark
# and it.
_STOPWATCH = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.argv[2], sys.argv[2:], os.environ), 0)
os.write(int(sys.argv[1]), f"{time.perf_counter() - start} {usage.ru_maxrss}".encode())
sys.exit(os.waitstatus_to_exitcode(status))
"""


def timed(*command: object) -> Timed:
    """Run a program, given by its path, from its start to its exit. It must succeed."""
    with tempfile.TemporaryFile() as report:
        done = subprocess.run(
            [sys.executable, "-S", "-c", _STOPWATCH, str(report.fileno()), *map(str, command)],
            capture_output=True,
            encoding="utf-8",
            pass_fds=[report.fileno()],
            env={name: value for name, value in os.environ.items() if not name.startswith("WESM_")},
        )
        if done.returncode:
            sys.exit(
                f"{' '.join(map(str, command))} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}"
            )
        report.seek(0)
        seconds, peak = report.read().split()
    return Timed(
        float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9, done.stdout
    )


def clocked(work: Callable[[], object]) -> Timed:
    """Time a call in this process."""
    start = time.perf_counter()
    work()
    return Timed(time.perf_counter() - start, 0, "")


def medians(*works: Callable[[], Timed], rounds: int = 3) -> list[Timed]:
    """Return each task's median time.

    The tasks take turns, so that a slow moment of the machine affects them all.
    """
    taken = [[work() for work in works] for _ in range(rounds)]
    return [sorted(each)[rounds // 2] for each in zip(*taken, strict=True)]


def ratio(work: str, ours: Timed, baseline: Timed, at_most: float | None = None) -> Figure:
    detail = f"{ours.seconds:.2f} s against {baseline.seconds:.2f} s"
    return Figure(work, ours.seconds / baseline.seconds, "×", detail, at_most)
