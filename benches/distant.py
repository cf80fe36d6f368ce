"""What a caller waits for when the upstream is far away, behind TLS."""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from statistics import median

from delay import ROUND_TRIP, Relay
from load import Load
from local import Row
from stage import Upstream

SETTLING_SECONDS, QUIET_SECONDS, BURST = 1, 35, 80
MEASURES = [
    ("First call, a second after the start", "{:.2f} round trips"),
    (f"A call after {QUIET_SECONDS} quiet seconds", "{:.2f} round trips"),
    (f"A burst of {BURST} after that, median", "{:.2f} round trips"),
    ("Connections opened for all of those", "{:.0f}"),
]


def distant(load: Load, rounds: int) -> Iterator[Row]:
    ours, *envoys = zip(*(one_round(load) for _ in range(rounds)), strict=True)
    for index, (measure, form) in enumerate(MEASURES):
        own, *theirs = (median(run[index] for run in runs) for runs in (ours, *envoys))
        yield measure, form.format(own), form.format(min(theirs))


def one_round(load: Load) -> list[list[float]]:
    """The figures of this service, and of Envoy on each protocol. They share the quiet time."""
    stage = load.stage
    with ExitStack() as stack:
        contenders = []
        for envoy_http2 in (None, True, False):
            relay = stack.enter_context(Relay(stage.http2.port).running())
            far = Upstream(relay.port, tls=True)
            start = stage.ours(far) if envoy_http2 is None else stage.envoy(far, envoy_http2)
            contenders.append((stack.enter_context(start), relay))

        def round_trips(index: int, calls: int) -> float:
            result = load.measure(contenders[index][0], calls, (1, calls))
            return median(result.latencies_micros) / 1e6 / ROUND_TRIP

        time.sleep(SETTLING_SECONDS)
        figures = [[round_trips(index, 1)] for index in range(len(contenders))]
        time.sleep(QUIET_SECONDS)
        for index, (_, relay) in enumerate(contenders):
            figures[index] += [round_trips(index, 1), round_trips(index, BURST), relay.connections]
        return figures
