"""Runs fault schedules against three brokers and a database with a standby.

`python -m tests.chaos COUNT SEED` runs schedules from that seed on, until COUNT faults have struck.
`python -m tests.chaos NAME,NAME... SEED` runs one schedule with just the named faults.
Every seed that is a multiple of three has a synchronous standby.
"""

import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.chaos.faults import FAULTS
from tests.chaos.schedule import MOST_FAULTS, Schedule, choose_faults, has_synchronous_standby
from tests.consumers.apache_cluster import ApacheCluster
from tests.consumers.postgres import Replicated


def plan_schedules(wanted, first_seed):
    """Return the names of the faults for each seed, given a count or a list of names."""
    if not wanted.isdigit():
        names = wanted.split(",")
        if unknown := set(names) - FAULTS.keys():
            sys.exit(f"no fault is named {', '.join(unknown)}; choose from {', '.join(FAULTS)}")
        return {first_seed: names}
    plans = {}
    for seed, done in enumerate(range(0, int(wanted), MOST_FAULTS), first_seed):
        count = min(MOST_FAULTS, int(wanted) - done)
        plans[seed] = choose_faults(random.Random(seed), count, has_synchronous_standby(seed))
    return plans


def prove_that_schedules_can_fail(folder, kafka, postgres):
    """Commit offsets ahead of their events, kill the worker in between, and expect a failure."""
    broken = Schedule(1, folder, kafka, postgres, split_commit=True)
    problems = broken.run(["kill-after-intake"])
    if not problems:
        sys.exit("a broken commit went unnoticed, so these schedules prove nothing")
    print(f"a commit broken on purpose was caught: {'; '.join(problems)}", flush=True)


def main(wanted, first_seed):
    plans = plan_schedules(wanted, int(first_seed))
    folder = Path(tempfile.mkdtemp(prefix="wesm-chaos-"))
    started = time.monotonic()
    struck, seconds = Counter(), Counter()
    print(f"the logs are in {folder}, and stay there if anything fails", flush=True)
    with ApacheCluster(folder / "kafka") as kafka, Replicated() as postgres:
        if wanted.isdigit():
            prove_that_schedules_can_fail(folder, kafka, postgres)
        for seed, faults in plans.items():
            schedule = Schedule(seed, folder, kafka, postgres)
            if problems := schedule.run(faults):
                repeat = f"make chaos FAULTS={len(faults) if wanted.isdigit() else wanted}"
                sys.exit(f"{'; '.join(problems)}; repeat it with `{repeat} SEED={seed}`")
            standby = "synchronous" if has_synchronous_standby(seed) else "asynchronous"
            print(
                f"seed {seed}, {standby} standby: survived {len(faults)} faults and"
                f" {schedule.resumed.total()} documented halts"
                f" ({time.monotonic() - started:.0f} s)",
                flush=True,
            )
            struck += schedule.struck
            seconds += schedule.seconds
    for fault, count in sorted(struck.items()):
        print(f"{count:5} {fault:34} {seconds[fault] / count:4.1f} s each")
    print(f"survived {struck.total()} faults")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main(*sys.argv[1:])
