"""An Authlete whose token API is behind a token bucket, 50 ms away."""

import asyncio
import json
import time
from collections import Counter
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Any

ROUND_TRIP = 0.05
FIRST_SCOPES = ["openid"]

Json = dict[str, Any]


@dataclass
class Bucket:
    rate: float
    capacity: float
    spent: float = 0
    drained_at: float = field(default_factory=time.monotonic)

    def take(self) -> bool:
        """A refused request costs nothing."""
        now = time.monotonic()
        self.spent = max(0, self.spent - (now - self.drained_at) * self.rate)
        self.drained_at = now
        if self.spent + 1 > self.capacity:
            return False
        self.spent += 1
        return True


class LimitedAuthlete:
    """Every endpoint draws on the one bucket, and every value names a token."""

    def __init__(self, bucket: Bucket, retry_after: int | None) -> None:
        self.bucket, self.retry_after = bucket, retry_after
        self.scopes: dict[str, list[str]] = {}
        self.statuses: Counter[int] = Counter()

    async def request(self, endpoint: str, body: Json) -> tuple[int, Json]:
        await asyncio.sleep(ROUND_TRIP / 2)
        status = 200 if self.bucket.take() else 429
        reply = self.apply(endpoint, body) if status == 200 else {"resultCode": "A001311"}
        self.statuses[status] += 1
        await asyncio.sleep(ROUND_TRIP / 2)
        return status, reply

    def apply(self, endpoint: str, body: Json) -> Json:
        if endpoint == "revoke":
            return {"resultCode": "A312001", "count": 1}
        token = body["accessToken"]
        if "scopes" in body:
            self.scopes[token] = body["scopes"]
        return {
            "resultCode": "A135001",
            "action": "OK",
            "tokenId": token[::-1],
            "scopes": self.scopes.get(token, FIRST_SCOPES),
        }

    async def speak_http(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(EOFError, ConnectionError, asyncio.CancelledError):
            while request_line := await reader.readline():
                length = 0
                while header := (await reader.readline()).strip().lower():
                    if header.startswith(b"content-length:"):
                        length = int(header.removeprefix(b"content-length:"))
                body = await reader.readexactly(length)
                endpoint = request_line.decode().split()[1].rpartition("/")[2]
                if endpoint == "info":
                    # The server only keeps its connection open with this.
                    writer.write(self.encode(200, {}))
                else:
                    writer.write(self.encode(*await self.request(endpoint, json.loads(body))))

    def encode(self, status: int, reply: Json) -> bytes:
        text = json.dumps(reply)
        head = [f"HTTP/1.1 {status} ", "content-type: application/json"]
        if status == 429 and self.retry_after:
            head.append(f"retry-after: {self.retry_after}")
        return "\r\n".join([*head, f"content-length: {len(text)}", "", text]).encode()
