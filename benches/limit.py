"""How much work gets done under Authlete's rate limit, and whose.

Each scene is played through this service and by direct callers, each with an Authlete of its own.
All are played at once, because they mostly wait.
"""

import asyncio
import random
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AsyncExitStack
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from bucket import Bucket, LimitedAuthlete
from callers import ADDED_SCOPE, Caller, Direct, Outcome, ThroughService
from load import Load
from local import Row
from stage import Upstream

SETTLING_SECONDS, COUNTED_SECONDS = 15, 100

# Calls a second, which come at random times.
STEADY_RATE, REVOCATION_RATE, SIGN_IN_RATE = 3, 0.5, 1

# A read and a write.
REQUESTS_PER_EDIT = 2

# Beyond this share of a core, this process would be late with the calls and replies that it plays.
MAX_BUSY_SHARE = 0.6

Kind = TypeVar("Kind")


@dataclass(frozen=True)
class Scene:
    title: str
    limit: int
    bucket: int
    # How many edits each job keeps in flight.
    jobs: tuple[int, ...] = (128,)
    retry_after: int | None = 1
    flags: tuple[str, ...] = ()


SCENES = [
    Scene("A limit of 20", limit=20, bucket=20),
    Scene("A limit of 100", limit=100, bucket=100),
    Scene("100, with a bucket of 10", limit=100, bucket=10),
    Scene("100, with no Retry-After", limit=100, bucket=100, retry_after=None),
    Scene("100, with jobs of 128 and 32", limit=100, bucket=100, jobs=(128, 32)),
    Scene("100, with --upstream-rate 50/s", limit=100, bucket=100, flags=("--upstream-rate=50/s",)),
]


class Play:
    """One scene's callers, and how their calls ended."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.authlete = LimitedAuthlete(Bucket(scene.limit, scene.bucket), scene.retry_after)
        # For each kind of caller, its calls by whether they were served.
        self.calls: defaultdict[str, Counter[bool]] = defaultdict(Counter)

    async def run(self, new_caller: Callable[[], Caller]) -> None:
        async with asyncio.TaskGroup() as tasks:
            for number, width in enumerate(self.scene.jobs):
                caller = new_caller()
                for _ in range(width):
                    tasks.create_task(self.edit_for_ever(f"job {number}", caller))
            tasks.create_task(self.arrivals("steady", STEADY_RATE, new_caller().set_expiry))
            tasks.create_task(self.arrivals("revocations", REVOCATION_RATE, new_caller().revoke))
            tasks.create_task(self.arrivals("sign-ins", SIGN_IN_RATE, self.sign_in))

    async def edit_for_ever(self, job: str, caller: Caller) -> None:
        token = uuid.uuid4().hex
        while True:
            outcome = await caller.edit(token)
            self.calls[job][outcome.is_served] += 1
            if outcome.is_served:
                if ADDED_SCOPE not in self.authlete.scopes.get(token, []):
                    raise RuntimeError("an edit succeeded, but was not written")
                token = uuid.uuid4().hex
            await asyncio.sleep(outcome.retry_delay)

    async def arrivals(
        self, name: str, rate: float, call: Callable[[str], Awaitable[Outcome]]
    ) -> None:
        async def arrive() -> None:
            outcome = await call(uuid.uuid4().hex)
            self.calls[name][outcome.is_served] += 1

        # Every scene gets the same times.
        times = random.Random(name)
        async with asyncio.TaskGroup() as tasks:
            while True:
                await asyncio.sleep(times.expovariate(rate))
                tasks.create_task(arrive())

    async def sign_in(self, _token: str) -> Outcome:
        """One request of an authorization server that draws on the same bucket."""
        return Outcome(self.authlete.bucket.take())

    def start_counting(self) -> None:
        self.calls.clear()
        self.authlete.statuses.clear()

    def figures(self) -> str:
        jobs = [self.calls[f"job {number}"] for number in range(len(self.scene.jobs))]
        others = {name: self.calls[name] for name in ("steady", "revocations", "sign-ins")}
        useful = sum(job[True] for job in jobs) * REQUESTS_PER_EDIT
        useful += sum(calls[True] for calls in others.values())
        statuses = self.authlete.statuses
        edits = " + ".join(f"{job[True] / COUNTED_SECONDS:.1f}" for job in jobs)
        served = ", ".join(f"{name} {share(calls, True)}" for name, calls in others.items())
        return (
            f"{useful / (self.scene.limit * COUNTED_SECONDS):.0%} of the limit is useful; "
            f"{statuses.total() / COUNTED_SECONDS:.0f} requests/s, {share(statuses, 429)} refused; "
            f"{edits} edits/s, with {share(sum(jobs, Counter()), False)} of their calls failing; "
            f"served: {served}"
        )


def share(counts: Counter[Kind], kind: Kind) -> str:
    return f"{counts[kind] / max(1, counts.total()):.0%}"


def limit(load: Load) -> Iterator[Row]:
    yield from asyncio.run(play_all(load))


async def play_all(load: Load) -> list[Row]:
    async with AsyncExitStack() as stack:
        cast: list[tuple[str, Play, Callable[[], Caller]]] = []
        for scene in SCENES:
            play = Play(scene)
            listener = await asyncio.start_server(
                play.authlete.speak_http, "127.0.0.1", 0, backlog=512
            )
            stack.callback(listener.close)
            upstream = Upstream(listener.sockets[0].getsockname()[1], tls=False)
            flags = ["--methods=Update,Revoke", *scene.flags]
            server = stack.enter_context(load.stage.ours(upstream, flags=flags))
            cast.append((scene.title, play, partial(ThroughService, load, server.port)))
            if not scene.flags:
                play = Play(scene)
                cast.append((f"{scene.title}, direct", play, partial(Direct, play.authlete)))

        tasks = await stack.enter_async_context(asyncio.TaskGroup())
        for _, play, new_caller in cast:
            stack.callback(tasks.create_task(play.run(new_caller)).cancel)
        await asyncio.sleep(SETTLING_SECONDS)
        for _, play, _ in cast:
            play.start_counting()
        cpu_before = time.process_time()
        await asyncio.sleep(COUNTED_SECONDS)
        if time.process_time() - cpu_before > MAX_BUSY_SHARE * COUNTED_SECONDS:
            raise RuntimeError("this machine is too slow to play every scene at once")
        return [(title, play.figures(), "") for title, play, _ in cast]
