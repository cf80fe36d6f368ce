"""How long examples/python/change_many.py takes to change every token of a client."""

import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from commands import timed
from local import Row
from stage import Stage, free_port, pinned

PROGRAM = Path(__file__).parent.parent / "examples" / "python" / "change_many.py"
TOKENS = (200, 2_000)
JOBS = (["--add-scope", "new", "--remove-scope", "old"], ["--expire-within", "600"])


def many_tokens(stage: Stage, rounds: int) -> Iterator[Row]:
    for job in JOBS:
        for tokens in TOKENS:
            runs = [run(stage, job, tokens) for _ in range(rounds)]
            seconds, requests = map(median, zip(*runs, strict=True))
            measure = f"change_many.py {' '.join(job)}, {tokens:,} tokens"
            yield measure, f"{seconds:.1f} s, {requests:,.0f} requests", ""


def run(stage: Stage, job: list[str], tokens: int) -> tuple[float, int]:
    """Returns the seconds that the job took on a fresh sandbox, and its requests to Authlete."""
    data = stage.folder / "sandbox.toml"
    entries = ['[[scope]]\nname = "old"', '[[scope]]\nname = "new"', "[[client]]\nid = 2000"]
    entries += [
        f'[[token]]\naccess_token = "token-{number}"\nclient_id = 2000\nscopes = ["old"]'
        for number in range(tokens)
    ]
    data.write_text("\n".join(entries))
    port = free_port()
    address = f"127.0.0.1:{port}"
    serve = [str(stage.binary), "serve", "--sandbox", f"--sandbox-data={data}", "--listen", address]
    change = [sys.executable, str(PROGRAM), address, "--client=2000", *job]
    # The log stays open until the server has ended, and so has written all of it.
    with ExitStack() as files:
        with stage.run(pinned(None, serve), port, {}):
            log = files.enter_context(stage.log_of(port).open())
            seconds = timed(pinned(None, change), {})
        return seconds, sum(map(int, re.findall(r" attempts=(\d+)", log.read())))
