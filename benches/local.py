"""The cost of a call, with the upstream on the same machine."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from statistics import median, quantiles

from load import Load, Result
from stage import Process

Start = Callable[[], AbstractContextManager[Process]]

# A measure, our figure, and the figure to compare it with.
Row = tuple[str, str, str]

STANDARD = (4, 16)
CALLS = 50_000
WARM_UP_CALLS = 2_000
LATENCY_CALLS = 10_000


class Local:
    def __init__(self, load: Load, rounds: int) -> None:
        self.stage, self.load, self.rounds = load.stage, load, rounds
        self.ours = partial(self.stage.ours, self.stage.plain)
        self.envoy = partial(self.stage.envoy, self.stage.plain)

    def sample(
        self, start: Start, calls: int = CALLS, shape: tuple[int, int] = STANDARD, size: int = 0
    ) -> Result:
        """One round, in a fresh process that is warmed up first."""
        with start() as process:
            self.load.measure(process, WARM_UP_CALLS, STANDARD, size)
            return self.load.measure(process, calls, shape, size)

    def alternate(self, *contenders: Callable[[], Result]) -> list[list[Result]]:
        rounds = [[contender() for contender in contenders] for _ in range(self.rounds)]
        return [list(results) for results in zip(*rounds, strict=True)]

    def cost(self, name: str, *starts: Start) -> Iterator[Row]:
        """Ours beside the best of Envoy's configurations, measure by measure."""
        ours, *envoys = self.alternate(*(partial(self.sample, start) for start in starts))
        for measure, read, unit in (("CPU per call", cpu, "µs"), ("Peak memory", memory, "MiB")):
            best = min(map(read, envoys))
            theirs = f"{best:.1f} {unit} ({best / read(ours):.1f} times)"
            yield f"{measure}, {name}", f"{read(ours):.1f} {unit}", theirs

    def plain(self) -> Iterator[Row]:
        return self.cost("plain HTTP/1.1", self.ours, self.envoy)

    def tls(self) -> Iterator[Row]:
        ours, envoy, both = self.stage.ours, self.stage.envoy, self.stage.http2
        envoys = partial(envoy, both, http2=True), partial(envoy, both)
        yield from self.cost("TLS", partial(ours, both), *envoys)
        old = self.stage.http1
        yield from self.cost("TLS with no HTTP/2", partial(ours, old), partial(envoy, old))

    def in_turns(self, first: Start, second: Start) -> tuple[list[Result], list[Result], float]:
        """Alternates two servers in short runs, so that changes in the machine's speed hit both.

        Returns the results of each, and the median ratio of their CPU per call.
        """
        pairs = []
        for _ in range(self.rounds):
            with first() as one, second() as other:
                pairs += [
                    [self.load.measure(server, 5_000, STANDARD) for server in (one, other)]
                    for _ in range(9)
                ][1:]
        ratio = median(a.cpu_micros_per_call / b.cpu_micros_per_call for a, b in pairs)
        return [a for a, _ in pairs], [b for _, b in pairs], ratio

    def floor(self) -> Iterator[Row]:
        stage = self.stage
        for name, upstream in (("plain HTTP/1.1", stage.plain), ("TLS", stage.http2)):
            starts = partial(stage.ours, upstream), partial(stage.forwarder, upstream)
            ours, floor, ratio = self.in_turns(*starts)
            figure = f"{cpu(ours):.1f} µs ({ratio:.2f} times the forwarder's {cpu(floor):.1f} µs)"
            yield f"CPU per call beside the forwarder, {name}", figure, ""

    def against(self, other: Path) -> Iterator[Row]:
        for name, upstream in (("plain HTTP/1.1", self.stage.plain), ("TLS", self.stage.http2)):
            start = partial(self.stage.ours, upstream)
            new, old, ratio = self.in_turns(start, partial(start, binary=other))
            figure = f"{cpu(new):.1f} µs ({ratio - 1:+.1%})"
            yield f"CPU per call, {name}", figure, f"{cpu(old):.1f} µs"
            yield f"Peak memory, {name}", f"{memory(new):.1f} MiB", f"{memory(old):.1f} MiB"

    def latency(self) -> Iterator[Row]:
        contenders = self.alternate(
            *(
                partial(self.sample, start, LATENCY_CALLS, (1, 1))
                for start in (self.ours, self.envoy)
            )
        )
        direct = [self.load.direct_latencies(LATENCY_CALLS) for _ in range(self.rounds)]
        for name, rank in (("median", 50), ("99th percentile", 99)):
            ours, envoy = (
                percentile([result.latencies_micros for result in results], rank)
                - percentile(direct, rank)
                for results in contenders
            )
            yield f"Added latency, {name}", f"{ours:.0f} µs", f"{envoy:.0f} µs"

    def crowd(self) -> Iterator[Row]:
        calls, stage = 100_000, self.stage
        for name, upstream in (("plain HTTP/1.1", stage.slow_plain), ("TLS", stage.slow_http2)):
            start = partial(stage.ours, upstream)
            [results] = self.alternate(partial(self.sample, start, calls, (10, 100)))
            rate = median(result.calls_per_second for result in results)
            busy = median(result.busy_share for result in results)
            opened = max(result.upstream_connections for result in results)
            figure = f"{rate:,.0f} calls/s on {busy:.0%} of a core, in {memory(results):.0f} MiB"
            yield f"1,000 in flight, {name}", f"{figure}; {opened:,} connections opened", ""

    def growth(self) -> Iterator[Row]:
        size = len(self.load.request())
        base, longer, larger, largest = self.alternate(
            lambda: self.sample(self.ours),
            lambda: self.sample(self.ours, 10 * CALLS),
            lambda: self.sample(self.ours, size=10 * size),
            lambda: self.sample(self.ours, size=100 * size),
        )
        for measure, before, after in (
            (f"From {CALLS:,} to {10 * CALLS:,} calls", base, longer),
            (f"From requests of {size} to {10 * size:,} bytes", base, larger),
            (f"From requests of {10 * size:,} to {100 * size:,} bytes", larger, largest),
        ):
            growth = f"{memory(before):.1f} to {memory(after):.1f} MiB"
            yield measure, f"{growth}; {cpu(before):.1f} to {cpu(after):.1f} µs a call", ""

    def cores(self) -> Iterator[Row]:
        with self.ours(cpu=None) as process:
            self.load.measure(process, CALLS, STANDARD)
            threads = process.thread_seconds()
        first, second = (seconds / sum(threads) for seconds in sorted(threads, reverse=True)[:2])
        yield (
            "Not pinned: the two busiest threads",
            f"{first:.0%} and {second:.0%} of the CPU time",
            "",
        )


def cpu(results: list[Result]) -> float:
    return median(result.cpu_micros_per_call for result in results)


def memory(results: list[Result]) -> float:
    return median(result.peak_mib for result in results)


def percentile(rounds: list[list[int]], rank: int) -> float:
    return median(quantiles(latencies, n=100)[rank - 1] for latencies in rounds)
