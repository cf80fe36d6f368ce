"""The peak memory under floods of calls for large tokens."""

import http.server
import json
import time
from collections import Counter
from collections.abc import Iterator

import grpc

from large import CALLS, TIMEOUT_SECONDS, serving
from load import METHOD, Load
from local import Row
from stage import CALLER_KEY, LARGE_REPLY_BYTES, LARGE_REPLY_SECONDS, REPLY, Upstream
from tokens import EXPIRY, TOKEN

# The method, its request beside the token's name, and the bytes of Authlete's reply.
FLOODS: dict[str, tuple[str, dict[str, object], int]] = {
    "List": ("List", {}, 760_000),
    "Get": ("Get", {}, LARGE_REPLY_BYTES),
    "edit": ("Update", {"add_scopes": ["new"]}, 260_000),
    "expiry update": ("Update", {"access_token_expires_at": EXPIRY}, LARGE_REPLY_BYTES),
    "rotation": ("Update", {"access_token_value_updated": True}, LARGE_REPLY_BYTES),
}


def large_token(size: int) -> type[http.server.BaseHTTPRequestHandler]:
    """A mock whose replies have about `size` bytes, and come late."""
    properties = [{"key": f"key-{number}", "value": "v" * 970} for number in range(size // 1000)]
    token = json.dumps({"properties": properties}).encode()

    class Handler(http.server.BaseHTTPRequestHandler):
        # This keeps connections open, and each of them has a buffer in the service.
        protocol_version = "HTTP/1.1"

        def do_GET(self) -> None:
            self.answer(b'{"totalCount":1,"accessTokens":[', token, b"]}")

        def do_POST(self) -> None:
            sent = json.loads(self.rfile.read(int(self.headers["content-length"])))
            rest = {**REPLY, "accessTokenExpiresAt": 0, **sent, "accessToken": TOKEN}
            del rest["properties"]
            self.answer(json.dumps(rest).encode()[:-1], b",", token[1:])

        def answer(self, *parts: bytes) -> None:
            time.sleep(LARGE_REPLY_SECONDS)
            self.send_response(200)
            self.send_header("Content-Length", str(sum(map(len, parts))))
            self.end_headers()
            for part in parts:
                self.wfile.write(part)

        def log_message(self, format: str, *args: object) -> None:
            pass

    return Handler


def large_replies(load: Load) -> Iterator[Row]:
    for name, (method, fields, size) in FLOODS.items():
        with serving(large_token(size)) as upstream:
            figure = flood(load, upstream, method, fields)
        yield f"{CALLS:,} at once, {name} with replies of {size // 1000:,} kB", figure, ""
    method, fields, _ = FLOODS["expiry update"]
    figure = flood(load, load.stage.large_http2, method, fields)
    yield "That expiry update on HTTP/2, with no Content-Length", figure, ""


def flood(load: Load, upstream: Upstream, method: str, fields: dict[str, object]) -> str:
    request = load.messages[f"authlete.token.v1.Token{method}Request"]
    naming = "subject" if method == "List" else "access_token"
    with (
        load.stage.ours(upstream, cpu=None, flags=["--methods", method]) as server,
        load.channel(server) as channel,
    ):
        # Only the length of a response is kept, so that this process stays small.
        call: grpc.UnaryUnaryMultiCallable[bytes, int] = channel.unary_unary(
            METHOD.replace("Update", method), response_deserializer=len
        )
        metadata = (("authorization", f"Bearer {CALLER_KEY}"),) if upstream.tls else ()
        requests = (request(**{naming: f"name-{n}"}, **fields) for n in range(CALLS))
        futures = [
            call.future(each.SerializeToString(), TIMEOUT_SECONDS, metadata) for each in requests
        ]
        codes = Counter(future.code() for future in futures)
        served, peak = codes[grpc.StatusCode.OK], server.peak_mib()
    if served == 0 or served + codes[grpc.StatusCode.UNAVAILABLE] != CALLS:
        raise RuntimeError(f"the calls ended as {codes}")
    return f"{peak:.0f} MiB; {served} served"
