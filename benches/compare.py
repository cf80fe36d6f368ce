"""Measures authlete-grpc beside Envoy, and prints each figure with its target."""

import argparse
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from statistics import median, quantiles

from load import Load, Result
from stage import Process, Stage

Start = Callable[[], AbstractContextManager[Process]]

STANDARD = (4, 16)
CALLS = 50_000
WARM_UP_CALLS = 2_000
LATENCY_CALLS = 10_000

# "Flat" memory and "linear" time, with room for noise.
TOLERANCE = 1.15


class Benchmark:
    def __init__(self, stage: Stage, rounds: int) -> None:
        self.stage, self.load, self.rounds = stage, Load(stage), rounds
        self.missed = 0

    def sample(
        self,
        start: Start,
        calls: int = CALLS,
        shape: tuple[int, int] = STANDARD,
        tls: bool = False,
        size: int = 0,
    ) -> Result:
        """One round, in a fresh process that is warmed up first."""
        with start() as process:
            self.load.measure(process, WARM_UP_CALLS, STANDARD, tls, size)
            return self.load.measure(process, calls, shape, tls, size)

    def alternate(self, *contenders: Callable[[], Result]) -> list[list[Result]]:
        rounds = [[contender() for contender in contenders] for _ in range(self.rounds)]
        return [list(results) for results in zip(*rounds, strict=True)]

    def row(self, measure: str, ours: str, other: str, target: str = "", met: bool = True) -> None:
        self.missed += not met
        verdict = target and f"{target}: {'met' if met else 'MISSED'}"
        print(f"| {measure} | {ours} | {other} | {verdict} |", flush=True)

    def cost(self, tls: bool) -> None:
        ours, envoy = self.alternate(
            lambda: self.sample(lambda: self.stage.ours(tls), tls=tls),
            lambda: self.sample(lambda: self.stage.envoy(tls), tls=tls),
        )
        suffix = ", with TLS" if tls else ""
        for measure, read, unit, factor in (
            ("CPU per call", cpu, "µs", 3 if tls else 4),
            ("Peak memory", memory, "MiB", 0 if tls else 3),
        ):
            ratio = read(envoy) / read(ours)
            figures = f"{read(ours):.1f} {unit}", f"{read(envoy):.1f} {unit} ({ratio:.1f} times)"
            self.row(measure + suffix, *figures, f"1/{factor}" if factor else "", ratio >= factor)

    def plain(self) -> None:
        self.cost(tls=False)

    def tls(self) -> None:
        self.cost(tls=True)

    def against(self, other: Path) -> None:
        """The CPU of a call beside another build's, to judge a change."""
        for tls in (False, True):
            ours, theirs = self.alternate(
                *(
                    partial(self.sample, partial(self.stage.ours, tls, binary=binary), tls=tls)
                    for binary in (self.stage.binary, other)
                )
            )
            figures = f"{cpu(ours):.1f} µs", f"{cpu(theirs):.1f} µs in {other.name}"
            self.row("CPU per call" + (", with TLS" if tls else ""), *figures)

    def latency(self) -> None:
        ours, envoy = self.alternate(
            lambda: self.sample(self.stage.ours, LATENCY_CALLS, (1, 1)),
            lambda: self.sample(self.stage.envoy, LATENCY_CALLS, (1, 1)),
        )
        direct = [self.load.direct_latencies(LATENCY_CALLS) for _ in range(self.rounds)]
        for name, rank in (("median", 50), ("99th percentile", 99)):
            added = [
                percentile([result.latencies_micros for result in results], rank)
                - percentile(direct, rank)
                for results in (ours, envoy)
            ]
            figures = f"{added[0]:.0f} µs", f"{added[1]:.0f} µs"
            self.row(f"Added latency, {name}", *figures, "below Envoy", added[0] < added[1])

    def crowd(self) -> None:
        calls = 200_000
        [results] = self.alternate(
            lambda: self.sample(lambda: self.stage.ours(slow=True), calls, (10, 100))
        )
        rate = median(result.calls_per_second for result in results)
        busy = median(result.busy_share for result in results)
        opened = max(result.upstream_connections for result in results)
        figure = f"{rate:,.0f} calls/s, {busy:.0%} of a core, {memory(results):.0f} MiB"
        self.row(
            "1,000 in flight", figure, "", "18,000 or CPU-bound", rate >= 18_000 or busy >= 0.95
        )
        figure = f"{opened:,} for {calls:,} calls"
        self.row("Connections opened meanwhile", figure, "", "reused", opened <= calls / 100)

    def growth(self) -> None:
        size = len(self.load.request())
        base, longer, larger, largest = self.alternate(
            lambda: self.sample(self.stage.ours),
            lambda: self.sample(self.stage.ours, 10 * CALLS),
            lambda: self.sample(self.stage.ours, size=10 * size),
            lambda: self.sample(self.stage.ours, size=100 * size),
        )
        for measure, before, after, work in (
            (f"{CALLS:,} to {10 * CALLS:,} calls", base, longer, 1),
            (f"Requests of {size} to {10 * size:,} bytes", base, larger, 10),
            (f"Requests of {10 * size:,} to {100 * size:,} bytes", larger, largest, 10),
        ):
            figure = (
                f"{memory(before):.1f} to {memory(after):.1f} MiB, "
                f"{cpu(before):.1f} to {cpu(after):.1f} µs a call"
            )
            flat = memory(after) <= TOLERANCE * memory(before)
            linear = cpu(after) <= TOLERANCE * work * cpu(before)
            self.row(measure, figure, "", "flat and linear", flat and linear)

    def cores(self) -> None:
        with self.stage.ours(cpu=None) as process:
            self.load.measure(process, CALLS, STANDARD)
            threads = [
                process.cpu_seconds(name) for name in os.listdir(f"/proc/{process.pid}/task")
            ]
        shares = [seconds / sum(threads) for seconds in sorted(threads, reverse=True)[:2]]
        figure = f"{shares[0]:.0%} and {shares[1]:.0%} of its CPU time"
        self.row("Not pinned: the two busiest threads", figure, "", "both work", shares[1] > 0.1)


def cpu(results: list[Result]) -> float:
    return median(result.cpu_micros_per_call for result in results)


def memory(results: list[Result]) -> float:
    return median(result.peak_mib for result in results)


def percentile(rounds: list[list[int]], rank: int) -> float:
    return median(quantiles(latencies, n=100)[rank - 1] for latencies in rounds)


def main() -> int:
    parts = ["plain", "latency", "tls", "crowd", "growth", "cores"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--against", type=Path, help="compare with this build, not with Envoy")
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        benchmark = Benchmark(Stage(Path(folder), arguments.binary.resolve()), arguments.rounds)
        print("| Measure | authlete-grpc | Envoy | Target |\n|---|---|---|---|")
        with benchmark.stage.nginx():
            if arguments.against:
                benchmark.against(arguments.against.resolve())
            for part in [] if arguments.against else arguments.only:
                getattr(benchmark, part)()
    return 1 if benchmark.missed else 0


if __name__ == "__main__":
    sys.exit(main())
