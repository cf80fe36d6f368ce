"""Runs the commands on a page of the manual."""

import json
import os
import re
import sys

from harness import BUILD, GRPCURL, ROOT, output_of

PATH = {"PATH": os.pathsep.join([str(BUILD), os.path.dirname(sys.executable), os.environ["PATH"]])}
RUNBOOK = (ROOT / "docs/runbook.md").read_text()
INTRODUCTION, *PROCEDURES, ALERTS = RUNBOOK.split("\n## ")


def procedure(title):
    """The runbook's helpers, and then its section whose heading starts with `title`."""
    return INTRODUCTION + next(text for text in PROCEDURES if text.startswith(title))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run(script, server, cwd=ROOT, env=None):
    script = script.replace("127.0.0.1:50051", server.address).replace("grpcurl ", f"{GRPCURL} ")
    return output_of("bash", "-euo", "pipefail", "-c", script, env=PATH | (env or {}), cwd=cwd)


def without_times(token):
    return {name: name.endswith("ExpiresAt") or value for name, value in token.items()}


def follow(text, server, env=None, cwd=ROOT):
    """Runs the commands in `text` in one shell, and returns what each block printed.

    A `json` block after a command is its output. A `text` block is the reason that it fails with.
    """
    pattern = r"```sh\n(.*?)```\n(?:\n```(json|text)\n(.*?)```)?"
    steps = [step for step in re.findall(pattern, text, re.DOTALL) if "cargo " not in step[0]]
    scripts = [
        f"{{ {script} }} 2>&1 && exit 1" if kind == "text" else script for script, kind, _ in steps
    ]
    outputs = run("\nprintf '\\0'\n".join([*scripts, ""]), server, cwd, env)
    outputs = outputs.split("\0")[:-1]
    for (script, kind, shown), printed in zip(steps, outputs, strict=True):
        assert printed or re.match(r"\w+\(\) ", script), script
        if kind == "json":
            assert without_times(json.loads(printed)) == without_times(json.loads(shown))
        elif kind == "text":
            assert shown.strip() in printed
    return outputs
