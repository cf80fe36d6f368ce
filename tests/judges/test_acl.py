"""The manual's ACL lines on Redis 8, which logs each command that it denies."""

import subprocess
from uuid import uuid4

import pytest

from harness import BUILD, ROOT, authlete_env, free_address, output_of
from manual import blocks

PROGRAMS = ROOT / "target/conda/redis-8/bin"
ON_REDIS, ON_SENTINELS, ON_BOTH = (
    block for block in blocks("docs/store.md", "text") if block.startswith("ACL ")
)
LOGIN = "authlete-grpc:YOUR-PASSWORD"


def ask(address, command):
    words = [PROGRAMS / "redis-cli", "-u", f"redis://{address}"]
    done = subprocess.run(words, input=command, capture_output=True, text=True, timeout=60)
    return done.stdout.split()


def denied(address):
    log = ask(address, "ACL LOG")
    return {log[index + 1] for index, word in enumerate(log) if word == "object"}


@pytest.mark.parametrize(
    ("extra", "denials"), [([ON_BOTH], set()), ([], {"client|setinfo"})], ids=["all", "without"]
)
def test_redis_and_its_sentinel_deny_only_what_the_manual_says(
    extra, denials, spawn, start, tmp_path
):
    def redis(name, config, lines, *options):
        address, path = free_address(), tmp_path / f"{name}.conf"
        path.write_text(f"bind 127.0.0.1\nport {address.split(':')[1]}\ndir {tmp_path}\n{config}")
        spawn([PROGRAMS / "redis-server", path, *options], address)
        for line in [*lines, *extra]:
            assert ask(address, line) == ["OK"]
        return address

    primary = redis("primary", "", [ON_REDIS])
    monitor = f"sentinel monitor main {primary.replace(':', ' ')} 1\n"
    sentinel = redis("sentinel", monitor, [ON_SENTINELS], "--sentinel")
    env = authlete_env(start("sandbox").address)
    env["AUTHLETE_GRPC_STORE_URL"] = f"redis+sentinel://{LOGIN}@{sentinel}/main"

    assert "the store works" in output_of(BUILD / "authlete-grpc", "check", env=env)
    edit = {"accessToken": "sandbox-token", "addScopes": ["email"], "idempotencyKey": str(uuid4())}
    assert "email" in start("serve", env=env).call("Update", edit)["scopes"]
    assert (denied(primary), denied(sentinel)) == (denials, denials)
