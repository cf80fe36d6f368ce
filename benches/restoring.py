"""The memory for responses that are kept in case Redis loses them, and how many it gets back."""

import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack

from load import Load
from local import Row
from methods import KINDS, measure, start

# That is about 15 s at 1,000 calls a second. Here they come faster, so none is too old to restore.
BATCHES = 15
RECOVERY_SECONDS = 2


def restoring(load: Load) -> Iterator[Row]:
    with ExitStack() as stack:
        with load.stage.redis() as redis:
            server = start(load, stack, 1, redis)
            for _ in range(BATCHES):
                measure(load, server, *KINDS["A keyed rotation"])
            stored, before = records(redis.port), server.process.peak_mib()
        with load.stage.redis(redis.port):
            time.sleep(RECOVERY_SECONDS)
            restored, peak = records(redis.port), server.process.peak_mib()
    figure = f"{restored:,} restored; {before:.0f} MiB before, and {peak:.0f} MiB at the peak"
    yield f"{stored:,} keyed rotations, and then Redis restarts empty", figure, ""


def records(port: int) -> int:
    command = ["redis-cli", "-h", "127.0.0.1", "-p", str(port), "--raw", "KEYS", "*:record"]
    return len(subprocess.check_output(command).split())
