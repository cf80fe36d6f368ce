"""Measures authlete-grpc beside Envoy and a bare forwarder, or beside another build."""

import argparse
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from commands import commands
from distant import distant
from edits import edits
from large import large
from large_replies import large_replies
from limit import limit
from load import Load
from local import Local, Row
from many_tokens import many_tokens
from methods import methods
from restoring import restoring
from stage import LOAD_CPU, Stage

PARTS: dict[str, Callable[[Local], Iterator[Row]]] = {
    "distant": lambda local: distant(local.load, min(local.rounds, 3)),
    "tls": Local.tls,
    "plain": Local.plain,
    "floor": Local.floor,
    "latency": Local.latency,
    "crowd": Local.crowd,
    "growth": Local.growth,
    "cores": Local.cores,
    "large": lambda local: large(local.load),
    "replies": lambda local: large_replies(local.load),
    "edits": lambda local: edits(local.load),
    "methods": lambda local: methods(local.load, local.rounds),
    "restoring": lambda local: restoring(local.load),
    "commands": lambda local: commands(local.load, local.rounds),
    "many": lambda local: many_tokens(local.stage, min(local.rounds, 3)),
    "limit": lambda local: limit(local.load),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("forwarder", type=Path)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--against", type=Path, help="compare with this build, not with Envoy")
    arguments = parser.parse_args()

    # The relay and grpcio run in this process, and must keep off the contender's core.
    os.sched_setaffinity(0, {LOAD_CPU})
    with tempfile.TemporaryDirectory() as folder:
        stage = Stage(Path(folder), arguments.binary.resolve(), arguments.forwarder.resolve())
        local = Local(Load(stage), arguments.rounds)
        rows = (row for part in arguments.only for row in PARTS[part](local))
        print(f"| Measure | authlete-grpc | {arguments.against or 'Envoy'} |\n|---|---|---|")
        with stage.nginx():
            for row in local.against(arguments.against.resolve()) if arguments.against else rows:
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
