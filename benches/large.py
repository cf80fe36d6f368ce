"""The peak memory under floods of requests whose shapes cost the most."""

import http.server
import json
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import grpc
from google.protobuf.message import Message

from load import METHOD, Load
from local import Row
from stage import REPLY, Upstream
from tokens import TOKEN

CALLS, REPLY_SECONDS, TIMEOUT_SECONDS = 1000, 5, 120
SHAPES: dict[str, dict[str, object]] = {
    "50,000 authorization details": {
        "authorization_details": {"elements": [{"type": "a"}] * 50_000}
    },
    "80,000 scopes": {"scopes": {"values": ["a"] * 80_000}},
    "50,000 properties": {"properties": {"values": [{"key": "a"}] * 50_000}},
    "250 kB that JSON must escape": {
        "properties": {"values": [{"key": "a", "value": "\x01" * 250_000}]}
    },
    "30 kB that JSON must escape": {
        "properties": {"values": [{"key": "a", "value": "\x01" * 30_000}]}
    },
}


class SlowEcho(http.server.BaseHTTPRequestHandler):
    """Answers late, and with the request's lists, as Authlete's reply has them."""

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["content-length"]))
        time.sleep(REPLY_SECONDS if len(body) > 1000 else 0)
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(REPLY).encode()[:-1] + b"," + body[1:])

    def log_message(self, format: str, *args: object) -> None:
        pass


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 4096

    def handle_error(self, request: object, client_address: object) -> None:
        # The service hangs up on a reply that it has no room for.
        if not isinstance(sys.exception(), ConnectionError):
            raise


@contextmanager
def serving(handler: type[http.server.BaseHTTPRequestHandler]) -> Iterator[Upstream]:
    with Server(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield Upstream(server.server_port, tls=False)
        server.shutdown()


def large(load: Load) -> Iterator[Row]:
    request: Callable[..., Message] = load.messages["authlete.token.v1.TokenUpdateRequest"]
    for shape, fields in SHAPES.items():
        body = request(access_token=TOKEN, **fields).SerializeToString()
        with (
            serving(SlowEcho) as upstream,
            load.stage.ours(upstream, cpu=None) as server,
            load.channel(server) as channel,
        ):
            call: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(METHOD)
            futures = [call.future(body, timeout=TIMEOUT_SECONDS) for _ in range(CALLS)]
            # An ordinary call must succeed in the midst of them.
            call(load.request(), timeout=TIMEOUT_SECONDS)
            codes = Counter(future.code() for future in futures)
            served, peak = codes[grpc.StatusCode.OK], server.peak_mib()
        if served == 0 or served + codes[grpc.StatusCode.UNAVAILABLE] != CALLS:
            raise RuntimeError(f"the calls ended as {codes}")
        yield f"{CALLS:,} at once, each with {shape}", f"{peak:.0f} MiB; {served} served", ""
