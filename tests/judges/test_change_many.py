"""The job that changes many tokens, while other things happen to them."""

import hashlib
import itertools
import json
import re
import signal
import subprocess
import sys
import threading
import time

import pytest

from harness import ALL_METHODS, ENV, ROOT, authlete_env, forward
from many_tokens import Sandbox, token

JOB = [sys.executable, ROOT / "examples/python/change_many.py"]
NEW_PLAN = ["--subject=alice", "--add-scope=write_profile", "--remove-scope=read_profile"]
OLD, NEW = "openid read_profile", "openid write_profile"
THIRTY = [token(number, refresh_token=f"secret-refresh-{number}") for number in range(30)]


class Stage:
    """A server and a sandbox. `meddle(request, send)` answers each request between them."""

    def __init__(self, start, upstream, folder, tokens, *flags):
        self.sandbox = Sandbox(start, folder, tokens)
        self.meddle = lambda request, send: send()
        self.requests = []
        self.env = authlete_env(upstream(self.answer))
        self.server = start("serve", ALL_METHODS, *flags, env=self.env)

    def answer(self, request):
        request.is_list = "/get/list" in request.path
        request.fields = json.loads(request.body or "{}")
        self.requests.append(request)
        return self.meddle(request, lambda: forward(request, self.sandbox.address))

    def updates(self):
        return [request.fields for request in self.requests if request.fields]

    def begin(self, *options, **env):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        command = [*JOB, self.server.address, *options]
        return subprocess.Popen(command, env=ENV | env, text=True, **pipes)

    def finish(self, job):
        """Returns the exit code, the counts, and the progress and errors."""
        try:
            counts, log = job.communicate(timeout=90)
        finally:
            job.kill()
        # Every hash, and every value that the sandbox makes, has 43 characters.
        assert not re.search(r"secret-|[\w-]{43}|Traceback", counts + log), log
        return job.returncode, counts.strip(), log

    def run(self, *options, **env):
        return self.finish(self.begin(*options, **env))


@pytest.fixture
def stage(start, upstream, tmp_path):
    return lambda *arguments: Stage(start, upstream, tmp_path, *arguments)


@pytest.fixture
def policy(tmp_path):
    def policy(rights):
        (tmp_path / "policy.toml").write_text(f"""
            [[caller]]
            name = "job"
            key_sha256 = ["{hashlib.sha256(b"the-key").hexdigest()}"]
            methods = ["List", "Update"]
            changes = ["edit_scopes", "expiry"]
            {rights}
        """)
        return f"--policy={tmp_path / 'policy.toml'}"

    return policy


def test_it_changes_only_the_owners_tokens_and_can_be_run_again(stage):
    others = [token("user", subject="bob"), token("client", client_id=3000)]
    world = stage([*THIRTY, token("expired", expires_in=-60, refresh_token="secret-r"), *others])
    options = [*NEW_PLAN, "--client=2000"]
    assert world.run(*options, "--dry-run")[:2] == (1, "31 listed, 0 changed, 31 left to change")
    assert world.updates() == []
    assert world.run(*options)[:2] == (0, "31 listed, 31 changed, 0 left to change")
    assert world.sandbox.scopes() == [NEW] * 31 + [OLD] * 2

    world.requests.clear()
    for again in (options, [*options, "--dry-run"]):
        assert world.run(*again)[:2] == (0, "31 listed, 0 changed, 0 left to change")
    assert world.updates() == []


def test_it_refuses_to_guess_whose_tokens_or_what_change(stage):
    world = stage(THIRTY)
    for options in (
        ["--add-scope=write_profile"],
        ["--add-scope=write_profile", "--subject="],
        ["--add-scope=write_profile", "--subject= ", "--client=2000"],
        ["--add-scope=write_profile", "--subject=alice", "--client="],
        ["--add-scope=write_profile", "--subject=alice", "--subject=bob"],
        ["--subject=alice"],
        ["--subject=alice", "--add-scope=openid", "--remove-scope=openid"],
        ["--subject=alice", "--expire-within=-1"],
    ):
        assert world.run(*options)[:2] == (2, ""), options
    assert world.server.calls() == 0


def test_it_lists_everything_first_and_then_changes_several_tokens_at_once(stage):
    world, arrivals, together = stage(THIRTY), itertools.count(), threading.Barrier(4, timeout=8)

    def hold_the_first_updates(request, send):
        if request.fields and next(arrivals) < together.parties:
            together.wait()
        return send()

    world.meddle = hold_the_first_updates
    assert world.run(*NEW_PLAN)[0] == 0
    assert not together.broken
    order = "".join(
        "L" * request.is_list + "U" * bool(request.fields) for request in world.requests
    )
    assert re.fullmatch("LLU+L+", order)


def test_tokens_that_are_rotated_after_a_listing_get_the_new_plan_too(stage):
    world, rounds = stage(THIRTY), [range(0, 30, 5), range(0, 30, 10)]

    def rotate_after_the_last_page(request, send):
        reply = send()
        if "start=20" in request.path and rounds:
            for number in rounds.pop(0):
                world.sandbox.update(number, accessTokenValueUpdated=True)
        return reply

    world.meddle = rotate_after_the_last_page
    assert world.run(*NEW_PLAN)[:2] == (0, "30 listed, 30 changed, 0 left to change")
    assert world.sandbox.scopes() == [NEW] * 30


def test_a_token_that_a_shifting_page_hides_is_found(stage):
    done = [token(number, scopes=NEW.split()) for number in range(30)]
    world, doomed = stage([*done[:20], token("hidden"), *done[20:]]), ["secret-0"]

    def delete_after_the_first_page(request, send):
        reply = send()
        if request.is_list and doomed:
            world.sandbox.send("revoke", {"accessTokenIdentifier": doomed.pop()})
        return reply

    world.meddle = delete_after_the_first_page
    assert world.run(*NEW_PLAN)[0] == 0
    assert world.sandbox.scopes() == [NEW] * 30


def test_it_ends_every_valid_token(stage):
    world = stage(THIRTY)
    assert world.run("--subject=alice", "--expire-within=0")[0] == 0
    assert world.sandbox.send("get/list?tokenStatus=VALID")["totalCount"] == 0


def test_it_shortens_and_never_lengthens_or_revives(stage):
    lives = {"expired": -60, "short": 300, "long": 9000, "persistent": 9000, "ended": 9000}
    world = stage([token(name, expires_in=seconds) for name, seconds in lives.items()])
    world.sandbox.update("persistent", accessTokenPersistent=True)
    expired, short, *_ = [token["accessTokenExpiresAt"] for token in world.sandbox.tokens()]
    to_end = ["ended"]

    def end_one_after_the_listing(request, send):
        reply = send()
        if request.is_list and to_end:
            world.sandbox.update(to_end.pop(), accessTokenExpiresAt=1000)
        return reply

    world.meddle, began = end_one_after_the_listing, int(time.time())
    assert world.run("--client=2000", "--expire-within=600")[0] == 0
    expiries = [token["accessTokenExpiresAt"] for token in world.sandbox.tokens()]
    limit = expiries[2]
    assert expiries == [expired, short, limit, limit, 1000]
    assert began <= limit / 1000 - 600 <= time.time()


def test_a_misspelt_new_scope_fails_with_its_cause_and_costs_no_token_its_old_scope(stage):
    world = stage(THIRTY[:5])
    code, counts, log = world.run(*NEW_PLAN[::2], "--add-scope=wirte_profile")
    assert (code, counts) == (1, "5 listed, 0 changed, 5 left to change")
    assert "error: 5 left, because Authlete drops wirte_profile" in log
    assert world.sandbox.scopes() == [OLD] * 5


def keep_the_scopes(world, request, send):
    request.body = request.body.replace(b'"scopes"', b'"ignore"')
    return send()


def keep_the_expiry(world, request, send):
    request.body = request.body.replace(b"ExpiresAt", b"IgnoredAt")
    return send()


def keep_the_refresh_tokens_scopes(world, request, send):
    status, reply = send()
    return status, reply.replace(
        b'"refreshTokenScopes":[', b'"refreshTokenScopes":["read_profile",'
    )


def rotate_after_every_listing(world, request, send):
    reply = send()
    if request.is_list:
        world.sandbox.update(0, accessTokenValueUpdated=True)
    return reply


@pytest.mark.parametrize(
    ("meddle", "option", "cause"),
    [
        (keep_the_scopes, "--remove-scope=read_profile", "NOT_APPLIED"),
        (keep_the_expiry, "--expire-within=60", "Authlete accepts the change, but"),
        (keep_the_refresh_tokens_scopes, "--remove-scope=read_profile", "the refresh token keeps"),
        (rotate_after_every_listing, "--remove-scope=read_profile", "tokens are issued or rotated"),
    ],
)
def test_a_change_that_never_holds_ends_the_job_with_its_cause(stage, meddle, option, cause):
    world = stage(THIRTY[:1])
    world.meddle = lambda request, send: meddle(world, request, send)
    code, counts, log = world.run("--subject=alice", option)
    assert (code, counts) == (1, "1 listed, 0 changed, 1 left to change")
    assert f"error: 1 left, because {cause}" in log


def test_it_survives_a_restart_of_the_server(stage, start):
    world, arrivals, killed = stage(THIRTY), itertools.count(), threading.Event()

    def kill_in_mid_job(request, send):
        if next(arrivals) == 40:
            world.server.child.kill()
            killed.set()
        return send()

    world.meddle = kill_in_mid_job
    job = world.begin(*NEW_PLAN)
    assert killed.wait(60)
    assert any("UNAVAILABLE" in line for line in job.stderr)
    world.server.child.wait()
    start("serve", ALL_METHODS, env=world.env, address=world.server.address)
    assert world.finish(job)[:2] == (0, "30 listed, 30 changed, 0 left to change")
    assert world.sandbox.scopes() == [NEW] * 30


def test_it_waits_as_long_as_retry_info_says_and_shows_its_progress(stage, policy, issue, tmp_path):
    certificate, key = issue("127.0.0.1")
    rights = policy('scopes = ["*"]\nmax_rate = "60/m"')
    world = stage(THIRTY[:1], rights, f"--tls-cert={certificate}", f"--tls-key={key}")
    env = {"CALLER_KEY": "the-key", "SERVER_CA": str(tmp_path / "ca.pem")}
    code, _, log = world.run("--subject=alice", "--remove-scope=read_profile", **env)
    assert (code, world.sandbox.scopes()) == (0, ["openid"])
    assert "changing: 1 of 1" in log
    world.server.stop()
    # Three of the four calls come too soon. With only its backoff, the job would send each of them
    # about five times.
    assert 1 <= world.server.log.read_text().count("CALLER_LIMITED") <= 6


def test_a_missing_right_stops_it_before_any_token_is_half_changed(stage, policy):
    world = stage(THIRTY, policy('scopes = ["write_profile"]'))
    code, counts, log = world.run(*NEW_PLAN, CALLER_KEY="the-key")
    assert (code, counts) == (1, "stopped early, 0 changed")
    assert "POLICY_DENIED" in log
    assert world.updates() == []


def test_an_interrupt_stops_it_while_it_waits(stage, policy):
    world = stage(THIRTY, policy('scopes = ["*"]\nmax_rate = "3/s"'))
    job = world.begin(*NEW_PLAN, CALLER_KEY="the-key")
    assert any(line.startswith("listed 30") for line in job.stderr)
    job.send_signal(signal.SIGINT)
    code, counts, _ = world.finish(job)
    assert code == 1 and counts.startswith("stopped early")
    assert OLD in world.sandbox.scopes()
