"""What each kind of call costs on each store, at the usual size and at ten times that."""

import secrets
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from statistics import median

import grpc

from load import METHOD, Load
from local import Row
from stage import Process
from tokens import EXPIRY, SIZES, added, properties, scopes, whole

CALLS, LATENCY_CALLS, IN_FLIGHT = 1_000, 50, 64
ALL_METHODS = ["--methods", "Update,Get,List,Revoke,Delete,Create"]

Fields = dict[str, object]


def name(size: int = 1) -> str:
    """A new token value or idempotency key. At the usual size it has 43 characters."""
    return secrets.token_urlsafe(32 * size)


def create(size: int) -> Fields:
    lists = {"scopes": scopes(whole(size)), "properties": properties(whole(size))}
    return {"grant_type": "GRANT_TYPE_PASSWORD", "client_id": 2000, "subject": "user-1", **lists}


def rotation(_: int) -> Fields:
    return {"access_token": name(), "access_token_value_updated": True}


# The method of each kind of call, and its request for a size.
KINDS: dict[str, tuple[str, Callable[[int], Fields]]] = {
    "Setting the expiry": (
        "Update",
        lambda _: {"access_token": name(), "access_token_expires_at": EXPIRY},
    ),
    "Replacing both lists": (
        "Update",
        lambda size: {
            "access_token": name(),
            "scopes": {"values": scopes(whole(size))},
            "properties": {"values": properties(whole(size))},
        },
    ),
    "An edit": (
        "Update",
        lambda size: {
            "access_token": name(),
            "add_scopes": scopes(added(size)),
            "set_properties": properties(added(size)),
        },
    ),
    "A rotation": ("Update", rotation),
    "A keyed rotation": ("Update", lambda size: rotation(size) | {"idempotency_key": name()}),
    "Get": ("Get", lambda _: {"access_token": name()}),
    "List": ("List", lambda _: {"subject": "user-1"}),
    "Revoke": ("Revoke", lambda size: {"access_token_identifier": name(size)}),
    "Delete": ("Delete", lambda size: {"access_token_identifier": name(size)}),
    "Create": ("Create", create),
    "A keyed Create": ("Create", lambda size: create(size) | {"idempotency_key": name()}),
}


@dataclass(frozen=True)
class Server:
    process: Process
    channel: grpc.Channel
    size: int
    redis: Process | None


@dataclass(frozen=True)
class Cost:
    """Of one call, in microseconds."""

    own: float
    redis: float
    latency: float

    @property
    def cpu(self) -> float:
        return self.own + self.redis


def methods(load: Load, rounds: int) -> Iterator[Row]:
    for kind, (method, fields) in KINDS.items():
        with ExitStack() as stack:
            servers = [
                start(load, stack, size, redis)
                for redis in (None, stack.enter_context(load.stage.redis()))
                for size in SIZES
            ]
            # The servers take turns, and the first round only warms them up.
            runs = [
                [measure(load, server, method, fields) for server in servers]
                for _ in range(rounds + 1)
            ][1:]
        memory, large, shared, large_shared = zip(*runs, strict=True)
        yield f"{kind}, in memory", describe(memory, large), ""
        figure = f"{ratio(shared, memory):.2f} times memory's CPU; {describe(shared, large_shared)}"
        yield f"{kind}, with Redis", figure, ""


def start(load: Load, stack: ExitStack, size: int, redis: Process | None) -> Server:
    ours = load.stage.ours(load.stage.tokens[size], store=redis, flags=ALL_METHODS)
    process = stack.enter_context(ours)
    return Server(process, stack.enter_context(load.channel(process)), size, redis)


def measure(load: Load, server: Server, method: str, fields: Callable[[int], Fields]) -> Cost:
    """This uses grpcio, because h2load would send the same token and key in every call."""
    request, response = (
        load.messages[f"authlete.token.v1.Token{method}{part}"] for part in ("Request", "Response")
    )
    call: grpc.UnaryUnaryMultiCallable[bytes, bytes] = server.channel.unary_unary(
        METHOD.replace("Update", method)
    )
    bodies = [
        request(**fields(server.size)).SerializeToString() for _ in range(LATENCY_CALLS + CALLS)
    ]
    latencies = []
    for body in bodies[:LATENCY_CALLS]:
        started = time.perf_counter()
        answer = call(body, timeout=10)
        latencies.append(time.perf_counter() - started)
        if warnings := getattr(response.FromString(answer), "warnings", None):
            raise RuntimeError(f"nginx's reply does not agree with the request: {warnings}")

    own, redis = seconds(server.process), seconds(server.redis)
    pending: deque[grpc.Future[bytes]] = deque()
    for body in bodies[LATENCY_CALLS:]:
        pending.append(call.future(body, timeout=10))
        if len(pending) == IN_FLIGHT:
            pending.popleft().result()
    for future in pending:
        future.result()
    own, redis = seconds(server.process) - own, seconds(server.redis) - redis
    return Cost(own / CALLS * 1e6, redis / CALLS * 1e6, median(latencies) * 1e6)


def seconds(process: Process | None) -> float:
    return process.cpu_seconds() if process else 0


def ratio(costs: tuple[Cost, ...], others: tuple[Cost, ...]) -> float:
    return median(cost.cpu / other.cpu for cost, other in zip(costs, others, strict=True))


def describe(usual: tuple[Cost, ...], large: tuple[Cost, ...]) -> str:
    own, redis, latency = (
        median(getattr(cost, part) for cost in usual) for part in ("own", "redis", "latency")
    )
    cpu = f"{own:.0f} + {redis:.0f} µs" if redis else f"{own:.0f} µs"
    growth = f"{ratio(large, usual):.1f} times that at ten times the size"
    return f"{cpu}, and {growth}; {latency:.0f} µs alone"
