"""Rotations with idempotency keys, on two replicas and Redis, from callers that lose responses."""

import json
import random
import threading
import time
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import grpc

from grpcio_client import connect
from harness import authlete_env, forward
from relay import Relay

SEED, CALLERS, TOKENS_EACH = 7, 12, 250
PASSING = {grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.ABORTED}
OPTIONS = [("grpc.initial_reconnect_backoff_ms", 100), ("grpc.max_reconnect_backoff_ms", 100)]


def test_every_token_is_rotated_once_and_its_caller_has_the_live_value(start, upstream, redis):
    sandbox, rotations = start("sandbox"), []

    def authlete(request):
        body = json.loads(request.body)
        if body.get("accessTokenValueUpdated"):
            rotations.append(body["refreshToken"])
            time.sleep(random.Random(body["refreshToken"]).uniform(0, 0.03))
        return forward(request, sandbox.address)

    env = authlete_env(upstream(authlete)) | {"AUTHLETE_GRPC_STORE_URL": f"redis://{redis()}"}
    replicas = [start("serve", env=env) for _ in range(2)]
    direct = connect(
        start("serve", "--methods=Update,Create", env=authlete_env(sandbox.address)).address
    )

    def caller(number):
        chance, tally = random.Random(f"{SEED} {number}"), Counter()
        relays = [Relay(replica.address) for replica in replicas]
        ways = [(relay, connect(relay.address, OPTIONS)) for relay in relays]

        def attempt(request, is_troubled):
            (relay, call), moment = chance.choice(ways), chance.uniform(0.001, 0.04)
            trouble = chance.choice(["cut", "deadline", "deadline", None]) if is_troubled else None
            if trouble == "cut":
                threading.Timer(moment, relay.cut).start()
            try:
                return call("Update", request, timeout=moment if trouble == "deadline" else 30)
            except grpc.RpcError as error:
                assert error.code() in PASSING, error
                tally[error.code().name] += 1
                time.sleep(0.01)

        for name in (f"token-{number}-{index}" for index in range(TOKENS_EACH)):
            owner = {"grant_type": 3, "client_id": 2000, "subject": "user-1"}
            direct("Create", owner | {"refresh_token": name})
            # The refresh token survives a rotation, so a duplicate request would rotate again.
            request = {"refresh_token": name, "access_token_value_updated": True}
            request["idempotency_key"] = str(uuid.uuid4())
            token = next(filter(None, (attempt(request, tries < 2) for tries in range(500))))
            direct("Update", {"access_token": token.access_token})
            tally["replayed"] += token.replayed
        return tally

    with ThreadPoolExecutor(CALLERS) as pool:
        tally = sum(pool.map(caller, range(CALLERS)), Counter())
    print(f"{len(rotations)} rotations: {dict(tally)}")
    assert len(rotations) == len(set(rotations)) == CALLERS * TOKENS_EACH
    assert min(tally[name] for name in ("replayed", "UNAVAILABLE", "DEADLINE_EXCEEDED")) > 100
