"""Two ways to change a token under a rate limit: through this service, and straight at Authlete."""

import asyncio
import random
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from itertools import chain, repeat

import grpc
from google.protobuf.message import Message
from google.rpc import error_details_pb2, status_pb2

from bucket import Json, LimitedAuthlete
from load import Load

ADDED_SCOPE = "email"
EXPIRY_IN_2100 = 4_102_444_800_000
SHORT_DEADLINE, LONG_DEADLINE = 1, 10

# The pauses of Authlete's reference server after a 429 that asks for no wait, in seconds.
BACKOFF = (0.5, 1, 2)


@dataclass(frozen=True)
class Outcome:
    is_served: bool
    # How long to wait before repeating a call that failed.
    retry_delay: float = 0


class ThroughService:
    """Has a connection of its own, by which a server without a policy tells callers apart."""

    def __init__(self, load: Load, port: int) -> None:
        options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
        self.channel = grpc.aio.insecure_channel(f"127.0.0.1:{port}", options)
        self.messages = load.messages

    async def edit(self, token: str) -> Outcome:
        return await self.call(
            "Update", LONG_DEADLINE, access_token=token, add_scopes=[ADDED_SCOPE]
        )

    async def set_expiry(self, token: str) -> Outcome:
        return await self.call(
            "Update", SHORT_DEADLINE, access_token=token, access_token_expires_at=EXPIRY_IN_2100
        )

    async def revoke(self, token: str) -> Outcome:
        return await self.call("Revoke", LONG_DEADLINE, access_token_identifier=token)

    async def call(self, method: str, deadline: float, **fields: object) -> Outcome:
        request: Callable[..., Message] = self.messages[f"authlete.token.v1.Token{method}Request"]
        send: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes] = self.channel.unary_unary(
            f"/authlete.token.v1.TokenService/{method}"
        )
        try:
            await send(request(**fields).SerializeToString(), timeout=deadline)
        except grpc.aio.AioRpcError as error:
            if error.code().name not in ("RESOURCE_EXHAUSTED", "DEADLINE_EXCEEDED"):
                raise
            return Outcome(False, retry_delay(error))
        return Outcome(True)


def retry_delay(error: grpc.aio.AioRpcError) -> float:
    trailers = error.trailing_metadata() or grpc.aio.Metadata()
    status = status_pb2.Status.FromString(trailers.get("grpc-status-details-bin") or b"")
    info = error_details_pb2.RetryInfo()
    has_info = any(detail.Unpack(info) for detail in status.details)
    return float(info.retry_delay.ToTimedelta().total_seconds()) if has_info else 0


class Direct:
    """Repeats a refused request until the deadline, after the wait that Authlete asks for.

    It takes no lock, and keeps its read while its write is refused. Both favour it.
    """

    def __init__(self, authlete: LimitedAuthlete) -> None:
        self.authlete = authlete

    async def edit(self, token: str) -> Outcome:
        async def read_and_write() -> Json:
            scopes = (await self.send("update", accessToken=token))["scopes"]
            return await self.send("update", accessToken=token, scopes=[*scopes, ADDED_SCOPE])

        return await within(LONG_DEADLINE, read_and_write())

    async def set_expiry(self, token: str) -> Outcome:
        work = self.send("update", accessToken=token, accessTokenExpiresAt=EXPIRY_IN_2100)
        return await within(SHORT_DEADLINE, work)

    async def revoke(self, token: str) -> Outcome:
        return await within(LONG_DEADLINE, self.send("revoke", accessTokenIdentifier=token))

    async def send(self, endpoint: str, **body: object) -> Json:
        pauses = chain(BACKOFF, repeat(BACKOFF[-1]))
        while True:
            status, reply = await self.authlete.request(endpoint, body)
            if status == 200:
                return reply
            pause = self.authlete.retry_after or next(pauses)
            await asyncio.sleep(pause * random.uniform(1, 1.5))


async def within(deadline: float, work: Awaitable[Json]) -> Outcome:
    try:
        await asyncio.wait_for(work, deadline)
    except TimeoutError:
        return Outcome(False)
    return Outcome(True)


Caller = ThroughService | Direct
