"""python -m tests.chaos FAULTS SEED: runs schedules on three brokers and two databases until so many struck."""

import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.chaos.schedule import MOST_FAULTS, Schedule, some_faults
from tests.consumers.apache_cluster import ApacheCluster
from tests.consumers.postgres import Replicated


def main(faults, first_seed):
    folder, began = Path(tempfile.mkdtemp(prefix="wesm-chaos-")), time.monotonic()
    struck, seconds = Counter(), Counter()
    print(f"the logs are in {folder}, and stay there if anything fails", flush=True)
    with ApacheCluster(folder / "kafka") as kafka, Replicated() as postgres:
        # The harness must be able to fail: here the offsets commit first, and the worker dies before the rest.
        broken = Schedule(first_seed, folder, kafka, postgres, split_commit=True)
        if not (wrong := broken.run(["kill-after-intake"])):
            sys.exit("a broken commit went unnoticed, so these schedules prove nothing")
        print(f"a commit broken on purpose was caught: {'; '.join(wrong)}", flush=True)
        for seed, done in enumerate(range(0, faults, MOST_FAULTS), first_seed):
            count, schedule = (
                min(MOST_FAULTS, faults - done),
                Schedule(seed, folder, kafka, postgres),
            )
            if wrong := schedule.run(some_faults(random.Random(seed), count)):
                sys.exit(
                    f"{'; '.join(wrong)}; repeat it with `make chaos FAULTS={count} SEED={seed}`"
                )
            stops = f"{schedule.resumed.total()} documented stops"
            print(
                f"seed {seed}: survived {count} faults and {stops} ({time.monotonic() - began:.0f} s)",
                flush=True,
            )
            struck, seconds = struck + schedule.struck, seconds + schedule.seconds
    for fault, count in sorted(struck.items()):
        print(f"{count:5} {fault:30} {seconds[fault] / count:4.1f} s each")
    print(f"survived {struck.total()} faults")
    shutil.rmtree(folder)


main(*map(int, sys.argv[1:]))
