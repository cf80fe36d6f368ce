"""How long a person waits: for the server to start, for `check`, and for a call through grpcurl."""

import hashlib
import json
import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median

from load import METHOD, Load
from local import Row, Start
from stage import CONTENDER_CPU, Stage, pinned
from tokens import EXPIRY, TOKEN

CALLERS = (2_000, 20_000)


def commands(load: Load, rounds: int) -> Iterator[Row]:
    stage = load.stage

    def in_turns(*timers: Callable[[], float]) -> list[str]:
        runs = [[timer() for timer in timers] for _ in range(rounds)]
        return [f"{median(times) * 1000:.0f} ms" for times in zip(*runs, strict=True)]

    for name, upstream in (("plain HTTP/1.1", stage.plain), ("TLS", stage.http2)):
        starts = (partial(start, upstream) for start in (stage.ours, stage.forwarder, stage.envoy))
        ours, floor, envoy = in_turns(*(partial(first_answer, load, start) for start in starts))
        yield f"From the start to the first answer, {name}", f"{ours}; forwarder {floor}", envoy

    [plain] = in_turns(partial(check, stage, None, is_valid=True))
    yield "check, with no policy", plain, ""
    for kind, is_valid in (("callers", True), ("mistakes", False)):
        fewer, more = in_turns(*(partial(check, stage, count, is_valid) for count in CALLERS))
        yield f"check, with {CALLERS[0]:,} and {CALLERS[1]:,} {kind}", f"{fewer} and {more}", ""

    request = json.dumps({"accessToken": TOKEN, "accessTokenExpiresAt": EXPIRY})
    with stage.ours(stage.plain) as server:
        call = ["-plaintext", "-d", request, f"127.0.0.1:{server.port}", METHOD[1:]]
        reflected, told, idle = in_turns(
            *(
                partial(timed, ["grpcurl", *arguments], None)
                for arguments in (call, ["-protoset", str(load.descriptors), *call], ["-version"])
            )
        )
    figure = f"{reflected}; {told} without reflection; {idle} for grpcurl -version"
    yield "An Update through grpcurl", figure, ""


def first_answer(load: Load, start: Start) -> float:
    with start() as process:
        load.checked_response_size(process, load.request())
        return time.perf_counter() - process.started


def check(stage: Stage, callers: int | None, is_valid: bool) -> float:
    """In a policy that is not valid, each caller has one mistake."""
    command = [str(stage.binary), "check"]
    if callers:
        policy = stage.folder / "many-callers.toml"
        policy.write_text("".join(caller(number, is_valid) for number in range(callers)))
        command.append(f"--policy={policy}")
    environment = stage.environment(stage.unknown_token)
    return timed(pinned(CONTENDER_CPU, command), environment, 0 if is_valid else 2)


def caller(number: int, is_valid: bool) -> str:
    key = hashlib.sha256(str(number).encode()).hexdigest() if is_valid else "not-a-hash"
    return f'[[caller]]\nname = "service-{number}"\nkey_sha256 = ["{key}"]\nmethods = ["Update"]\n'


def timed(command: list[str], environment: dict[str, str] | None, exit_code: int = 0) -> float:
    started = time.perf_counter()
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if result.returncode != exit_code:
        raise RuntimeError(f"{command} ended with {result.returncode}: {result.stderr}")
    return time.perf_counter() - started
