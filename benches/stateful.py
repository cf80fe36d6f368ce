"""What an edit and a rotation with an idempotency key cost, on each store."""

import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from statistics import median

import grpc
from google.protobuf.message import Message

from load import METHOD, Load
from local import Row
from stage import Process

CALLS, LATENCY_CALLS, IN_FLIGHT = 5_000, 500, 64
KINDS: dict[str, Callable[[], dict[str, object]]] = {
    "An update of the expiry": lambda: {"access_token_expires_in": {"seconds": 60}},
    "An update of the whole set of scopes": lambda: {"scopes": {"values": ["read_profile"]}},
    "An edit": lambda: {"add_scopes": ["email"]},
    "A rotation with an idempotency key": lambda: {
        "access_token_value_updated": True,
        "idempotency_key": str(uuid.uuid4()),
    },
}


def stateful(load: Load, rounds: int) -> Iterator[Row]:
    for kind, fields in KINDS.items():
        for store in ("in memory", "with Redis"):
            runs = [one_round(load, fields, store == "with Redis") for _ in range(rounds)]
            cpu, redis, latency = map(median, zip(*runs, strict=True))
            of_redis = f", and {redis:.0f} µs of Redis's" if store == "with Redis" else ""
            yield f"{kind}, {store}", f"{cpu:.0f} µs of CPU{of_redis}; {latency:.0f} µs alone", ""


def one_round(
    load: Load, fields: Callable[[], dict[str, object]], has_redis: bool
) -> tuple[float, float, float]:
    """h2load has one body for all calls, and these each need a token and a key of their own."""
    request: Callable[..., Message] = load.messages["authlete.token.v1.TokenUpdateRequest"]

    def bodies(count: int) -> list[bytes]:
        tokens = (uuid.uuid4().hex for _ in range(count))
        return [request(access_token=token, **fields()).SerializeToString() for token in tokens]

    with (
        load.stage.redis() if has_redis else nullcontext() as redis,
        load.stage.ours(load.stage.with_ids, store=redis) as server,
        load.channel(server) as channel,
    ):
        call: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(METHOD)
        latencies = []
        for body in bodies(LATENCY_CALLS):
            started = time.perf_counter()
            call(body, timeout=10)
            latencies.append(time.perf_counter() - started)

        batch, before = bodies(CALLS), (seconds(server), seconds(redis))
        pending: deque[grpc.Future[bytes]] = deque()
        for body in batch:
            pending.append(call.future(body, timeout=10))
            if len(pending) == IN_FLIGHT:
                pending.popleft().result()
        for future in pending:
            future.result()
        own, stores = seconds(server) - before[0], seconds(redis) - before[1]
    return own / CALLS * 1e6, stores / CALLS * 1e6, median(latencies) * 1e6


def seconds(process: Process | None) -> float:
    return process.cpu_seconds() if process else 0
