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
from stage import REPLY
from tokens import TOKEN

REPLY_SECONDS = 2

# The method, its request beside the token's name, and the bytes of Authlete's reply.
FLOODS: dict[str, tuple[str, dict[str, object], int]] = {
    "List": ("List", {}, 760_000),
    "Get": ("Get", {}, 3_000_000),
    "edit": ("Update", {"add_scopes": ["new"]}, 260_000),
    "expiry update": ("Update", {"access_token_persistent": True}, 3_000_000),
    "rotation": ("Update", {"access_token_value_updated": True}, 3_000_000),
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
            time.sleep(REPLY_SECONDS)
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
        request = load.messages[f"authlete.token.v1.Token{method}Request"]
        naming = "subject" if method == "List" else "access_token"
        with (
            serving(large_token(size)) as upstream,
            load.stage.ours(upstream, cpu=None, flags=["--methods", method]) as server,
            load.channel(server) as channel,
        ):
            path = METHOD.replace("Update", method)
            # Only the length of a response is kept, so that this process stays small.
            call: grpc.UnaryUnaryMultiCallable[bytes, int] = channel.unary_unary(
                path, response_deserializer=len
            )
            requests = (request(**{naming: f"name-{n}"}, **fields) for n in range(CALLS))
            futures = [
                call.future(each.SerializeToString(), timeout=TIMEOUT_SECONDS) for each in requests
            ]
            codes = Counter(future.code() for future in futures)
            served, peak = codes[grpc.StatusCode.OK], server.peak_mib()
        if served == 0 or served + codes[grpc.StatusCode.UNAVAILABLE] != CALLS:
            raise RuntimeError(f"the calls ended as {codes}")
        measure = f"{CALLS:,} at once, {name} with replies of {size // 1000:,} kB"
        yield measure, f"{peak:.0f} MiB; {served} served", ""
