"""What an edit costs in requests to a distant Authlete, and in round trips."""

import time
import uuid
from collections.abc import Callable, Iterator

import grpc
from google.protobuf.message import Message

from delay import ROUND_TRIP, Relay
from load import METHOD, Load
from local import Row
from stage import REQUEST_ID, Upstream
from tokens import TOKEN, added, scopes

CROWD = 64


def edits(load: Load) -> Iterator[Row]:
    request: Callable[..., Message] = load.messages["authlete.token.v1.TokenUpdateRequest"]
    stage = load.stage
    with (
        Relay(stage.tokens[1].port).running() as relay,
        stage.ours(Upstream(relay.port, tls=False)) as server,
        load.channel(server) as channel,
    ):
        call: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(METHOD)

        def measure(count: int) -> str:
            body = request(access_token=TOKEN, add_scopes=scopes(added(1))).SerializeToString()
            metadata = ((REQUEST_ID, "one-token"),)
            before, started = stage.nginx_counts()[1], time.perf_counter()
            for future in [call.future(body, 60, metadata) for _ in range(count)]:
                future.result()
            round_trips = (time.perf_counter() - started) / ROUND_TRIP
            requests = stage.nginx_counts()[1] - before - 1
            return f"{requests} requests, {round_trips:.1f} round trips"

        # This opens the connection, so that its handshake is not counted below.
        call(request(access_token=uuid.uuid4().hex).SerializeToString(), timeout=10)
        yield "The first edit of a token", measure(1), ""
        yield "A later edit", measure(1), ""
        yield f"{CROWD} edits of that token at once, until the last", measure(CROWD), ""
