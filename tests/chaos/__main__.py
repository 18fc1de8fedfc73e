"""python -m tests.chaos FAULTS SEED: runs schedules against Apache Kafka and PostgreSQL until so many struck."""

import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.chaos.schedule import MOST_FAULTS, Schedule
from tests.consumers.apache import ApacheKafka
from tests.consumers.postgres import PostgreSQL


def main(faults, first_seed):
    folder, struck = Path(tempfile.mkdtemp(prefix="wesm-chaos-")), Counter()
    print(f"the logs are in {folder}, and stay there if anything fails", flush=True)
    with ApacheKafka(folder / "kafka") as kafka, PostgreSQL() as postgres:
        for seed, done in enumerate(range(0, faults, MOST_FAULTS), first_seed):
            schedule = Schedule(seed, folder, kafka, postgres)
            if wrong := schedule.run(schedule.some_faults(count := min(MOST_FAULTS, faults - done))):
                sys.exit(f"{'; '.join(wrong)}; repeat it with `make chaos FAULTS={count} SEED={seed}`")
            print(f"seed {seed}: survived {schedule.struck.total()} faults", flush=True)
            struck += schedule.struck
        # The harness must be able to fail: here the offsets commit first, and the worker dies before the rest.
        broken = Schedule(first_seed, folder, kafka, postgres, split_commit=True)
        if not (wrong := broken.run(["kill-after-intake"])):
            sys.exit("a broken commit went unnoticed, so these schedules prove nothing")
        print(f"a commit broken on purpose was caught: {'; '.join(wrong)}")
    print(*(f"{count:5} {fault}" for fault, count in sorted(struck.items())), sep="\n")
    print(f"survived {struck.total()} faults")
    shutil.rmtree(folder)


main(*map(int, sys.argv[1:]))
