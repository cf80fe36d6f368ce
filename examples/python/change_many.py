"""Changes every token of a user or a client. See docs/recipes.md.

It exits with 0 only if its last listing showed nothing left to change. It is safe to run again.
"""

import argparse
import os
import random
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar, cast

import grpc
from authlete_grpc.v1.token_service_pb2 import (
    TOKEN_STATUS_ALL,
    WARNING_REASON_EXPIRY_IN_THE_PAST,
    WARNING_REASON_NO_CHANGE,
    WARNING_REASON_NOT_PRESENT,
    Token,
    TokenListRequest,
    TokenListResponse,
    TokenUpdateRequest,
    TokenUpdateResponse,
)
from authlete_grpc.v1.token_service_pb2_grpc import TokenServiceStub
from google.rpc.error_details_pb2 import ErrorInfo, RetryInfo
from grpc import StatusCode
from grpc_status import rpc_status

T = TypeVar("T")

TOKENS_AT_ONCE = 8
TRIES_PER_TOKEN = 3
# A rotated token looks like a new one, so the tries of each token are not enough to end the job.
LISTINGS_WITHOUT_PROGRESS = 10

CALL_SECONDS, OUTAGE_SECONDS, RATE_LIMIT_SECONDS = 30, 60, 600
OUTAGE = (
    StatusCode.UNAVAILABLE,
    StatusCode.DEADLINE_EXCEEDED,
    StatusCode.ABORTED,
    StatusCode.CANCELLED,
)
# These errors may concern only one token or its client. Any other would meet every token.
ERRORS_OF_ONE_TOKEN = (
    "TOKEN_NOT_FOUND",
    "NOT_APPLIED",
    "AUTHLETE_FORBIDDEN",
    "AUTHLETE_BAD_REQUEST",
    "AUTHLETE_BAD_RESPONSE",
    "AUTHLETE_ERROR",
)
EXPECTED_WARNINGS = (
    WARNING_REASON_NO_CHANGE,
    WARNING_REASON_NOT_PRESENT,
    WARNING_REASON_EXPIRY_IN_THE_PAST,
)


class CallFailed(Exception):
    """A call's error. One that gRPC itself raised has its code as the reason."""

    def __init__(self, error: grpc.RpcError) -> None:
        info, advice = ErrorInfo(), RetryInfo()
        status = rpc_status.from_call(cast(grpc.Call, error))
        for detail in status.details if status else ():
            detail.Unpack(info)
            detail.Unpack(advice)
        self.code = error.code()
        self.reason: str = info.reason or self.code.name
        self.retry_delay: float = advice.retry_delay.ToNanoseconds() / 1e9
        super().__init__(f"{self.reason}: {error.details()}")


class Progress:
    """Writes to standard error, from any thread."""

    def __init__(self) -> None:
        self.said: set[str] = set()
        self.last_tick = time.monotonic()

    def say(self, line: str) -> None:
        sys.stderr.write(f"{line}\n")

    def once(self, line: str) -> None:
        if line not in self.said:
            self.said.add(line)
            self.say(line)

    def tick(self, line: str) -> None:
        if time.monotonic() - self.last_tick >= 1:
            self.last_tick = time.monotonic()
            self.say(line)


class Server:
    """Calls the server, and waits out its rate limits and outages."""

    def __init__(self, channel: grpc.Channel, progress: Progress) -> None:
        self.stub, self.progress = TokenServiceStub(channel), progress
        # A caller that is known by its certificate must send no key.
        key = os.environ.get("CALLER_KEY")
        self.metadata = (("authorization", f"Bearer {key}"),) if key else ()
        self.stopping = threading.Event()

    def page(self, request: TokenListRequest) -> TokenListResponse:
        return self.through_outages(
            lambda: self.call(lambda: self.stub.List(request, CALL_SECONDS, self.metadata))
        )

    def update(self, request: TokenUpdateRequest) -> TokenUpdateResponse:
        token = self.call(lambda: self.stub.Update(request, CALL_SECONDS, self.metadata))
        for warning in token.warnings:
            if warning.reason not in EXPECTED_WARNINGS:
                self.progress.once(f"warning: {warning.message}")
        return token

    def call(self, send: Callable[[], T]) -> T:
        def attempt() -> T:
            try:
                return send()
            except grpc.RpcError as error:
                raise CallFailed(error) from None

        return self.retry(attempt, [StatusCode.RESOURCE_EXHAUSTED], RATE_LIMIT_SECONDS)

    def through_outages(self, step: Callable[[], T]) -> T:
        """Repeats the whole step, because what it read before an outage may be out of date."""
        return self.retry(step, OUTAGE, OUTAGE_SECONDS)

    def retry(self, step: Callable[[], T], codes: Collection[StatusCode], seconds: float) -> T:
        backoff, give_up_at = 0.05, None
        while True:
            try:
                return step()
            except CallFailed as error:
                give_up_at = give_up_at or time.monotonic() + seconds
                if error.code not in codes or time.monotonic() > give_up_at:
                    raise
                self.progress.once(f"retrying for up to {seconds} s after {error}")
                # The random part keeps the threads from all coming back at the same moment.
                if self.stopping.wait(error.retry_delay + random.uniform(0, backoff)):
                    raise
                backoff = min(2 * backoff, 2)


@dataclass(frozen=True)
class Goal:
    """What every token should be like."""

    add: list[str]
    remove: list[str]
    latest_expiry: int | None

    def is_too_late(self, expiry: int) -> bool:
        # A persistent token has the expiry 0.
        return self.latest_expiry is not None and (expiry == 0 or expiry > self.latest_expiry)

    def missing(self, scopes: Collection[str]) -> list[str]:
        return [scope for scope in self.add if scope not in scopes]

    def unwanted(self, scopes: Collection[str]) -> list[str]:
        return [scope for scope in self.remove if scope in scopes]

    def is_met(self, token: Token) -> bool:
        return not (
            self.is_too_late(token.access_token_expires_at)
            or self.missing(token.scopes)
            or self.unwanted([*token.scopes, *token.refresh_token_scopes])
        )


class Job:
    def __init__(self, server: Server, owner: TokenListRequest, goal: Goal) -> None:
        self.server, self.progress, self.owner, self.goal = server, server.progress, owner, goal
        self.listed = 0
        # These four name tokens by their hashes.
        self.left: dict[str, Token] = {}
        self.changed: set[str] = set()
        self.tries: Counter[str] = Counter()
        self.causes: dict[str, str] = {}

    def run(self) -> None:
        self.check_rights()
        fewest_left, stalled = sys.maxsize, 0
        while True:
            self.find_what_is_left()
            stalled = 0 if len(self.left) < fewest_left else stalled + 1
            fewest_left = min(fewest_left, len(self.left))
            due = [token for name, token in self.left.items() if self.tries[name] < TRIES_PER_TOKEN]
            if not due or stalled == LISTINGS_WITHOUT_PROGRESS:
                return
            self.change_all(due)
            if stalled:
                # Authlete's listing may lag behind its updates.
                time.sleep(0.5)

    def check_rights(self) -> None:
        """Finds a missing right now, and not when tokens are half changed."""
        request = TokenUpdateRequest(
            access_token="any",
            add_scopes=self.goal.add,
            remove_scopes=self.goal.remove,
            access_token_expires_at=self.goal.latest_expiry,
            validate_only=True,
        )
        self.server.through_outages(lambda: self.server.update(request))

    def find_what_is_left(self) -> None:
        # A token that is deleted between two pages shifts another out of sight. So it takes two
        # listings to show that nothing is left, unless there is only one page.
        if self.list_tokens() > 1 and not self.left:
            self.list_tokens()

    def list_tokens(self) -> int:
        """Reads every page, and returns their number."""
        request, pages = TokenListRequest(), 0
        request.CopyFrom(self.owner)
        tokens: dict[str, Token] = {}
        while not pages or request.page_token:
            page = self.server.page(request)
            tokens |= {token.access_token_hash: token for token in page.tokens}
            request.page_token, pages = page.next_page_token, pages + 1
            self.progress.tick(f"listing: {len(tokens)} of {page.total_count}")
        self.listed = len(tokens)
        self.left = {name: token for name, token in tokens.items() if not self.goal.is_met(token)}
        self.progress.say(f"listed {self.listed}, of which {len(self.left)} to change")
        return pages

    def change_all(self, tokens: list[Token]) -> None:
        self.tries.update(token.access_token_hash for token in tokens)
        with ThreadPoolExecutor(TOKENS_AT_ONCE) as pool:
            try:
                for done, _ in enumerate(pool.map(self.try_to_change, tokens), 1):
                    self.progress.tick(f"changing: {done} of {len(tokens)}")
            except BaseException:
                self.server.stopping.set()
                pool.shutdown(cancel_futures=True)
                raise

    def try_to_change(self, token: Token) -> None:
        name = token.access_token_hash
        try:
            cause = self.server.through_outages(lambda: self.change(token))
        except CallFailed as error:
            if error.reason not in ERRORS_OF_ONE_TOKEN:
                raise
            cause = str(error)
            if error.reason == "TOKEN_NOT_FOUND":
                # It was rotated, refreshed or deleted. The next listing has any new hash.
                self.causes[name] = cause
                return
        if cause:
            self.progress.once(f"not changed: {cause}")
        else:
            self.changed.add(name)
        self.causes[name] = cause or "Authlete accepts the change, but its listing does not show it"

    def change(self, token: Token) -> str | None:
        """Changes one token. If Authlete drops a part of the change, returns the cause."""
        goal, name, update = self.goal, token.access_token_hash, self.server.update
        if self.has_only_its_refresh_token_left(token):
            kept = " ".join(goal.unwanted(token.refresh_token_scopes))
            return f"the refresh token keeps {kept}, so a refresh brings it back; revoke the token"

        if goal.is_too_late(token.access_token_expires_at):
            # Someone may have shortened or ended the token since the listing. An update with no
            # change reads it, and does not need the right to Get.
            current = update(TokenUpdateRequest(access_token_hash=name))
            if goal.is_too_late(current.access_token_expires_at):
                expiry = goal.latest_expiry
                update(TokenUpdateRequest(access_token_hash=name, access_token_expires_at=expiry))

        # Authlete drops a misspelt scope without an error. In one edit with the removal, that would
        # leave the token with neither the old scope nor the new one.
        if missing := goal.missing(token.scopes):
            current = update(TokenUpdateRequest(access_token_hash=name, add_scopes=missing))
            if dropped := " ".join(goal.missing(current.scopes)):
                return (
                    f"Authlete drops {dropped}, so no scope was removed; check the spelling, and "
                    "that the service and the client allow it"
                )
        if unwanted := goal.unwanted(token.scopes):
            update(TokenUpdateRequest(access_token_hash=name, remove_scopes=unwanted))
        return None

    def has_only_its_refresh_token_left(self, token: Token) -> bool:
        """No update can help such a token, because Update has no field for those scopes."""
        return self.goal.is_met(
            Token(scopes=token.scopes, access_token_expires_at=token.access_token_expires_at)
        )

    def explain_what_is_left(self) -> None:
        unseen = "tokens are issued or rotated faster than the job changes them"
        causes = Counter(self.causes.get(name, unseen) for name in self.left)
        for cause, count in causes.most_common():
            self.progress.say(f"error: {count} left, because {cause}")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    option = parser.add_argument
    option("address", nargs="?", default="127.0.0.1:50051", metavar="ADDRESS")
    option("--subject", action="append", default=[], metavar="ID", help="this user's tokens")
    option("--client", action="append", default=[], metavar="ID", help="this client's tokens")
    option("--add-scope", action="append", default=[], metavar="NAME", help="may be repeated")
    option("--remove-scope", action="append", default=[], metavar="NAME", help="may be repeated")
    option("--expire-within", type=int, metavar="SECONDS", help="shorten longer-lived tokens")
    option("--dry-run", action="store_true", help="only count what would change")
    arguments = parser.parse_args()

    owner = arguments.subject + arguments.client
    scopes = arguments.add_scope + arguments.remove_scope
    if not owner:
        parser.error("say whose tokens to change, with --subject or --client")
    if len(arguments.subject) > 1 or len(arguments.client) > 1:
        parser.error("give at most one --subject and one --client")
    if not all(value.strip() for value in owner + scopes):
        parser.error("a subject, client or scope is blank")
    if not scopes and arguments.expire_within is None:
        parser.error("say what to change, with --add-scope, --remove-scope or --expire-within")
    if set(arguments.add_scope) & set(arguments.remove_scope):
        parser.error("a scope cannot be both added and removed")
    if not 0 <= (arguments.expire_within or 0) <= 10**9:
        parser.error("--expire-within takes a number of seconds from 0 to 1000000000")
    return arguments


def connect(address: str) -> grpc.Channel:
    # By default, gRPC waits up to two minutes before it looks for a restarted server.
    options = [("grpc.max_reconnect_backoff_ms", 2000)]
    if ca := os.environ.get("SERVER_CA"):
        try:
            credentials = grpc.ssl_channel_credentials(Path(ca).read_bytes())
        except OSError as error:
            sys.exit(f"error: cannot read the file in SERVER_CA: {error.strerror}")
        return grpc.secure_channel(address, credentials, options)
    return grpc.insecure_channel(address, options)


def main() -> int:
    arguments, progress = parse_arguments(), Progress()
    owner = TokenListRequest(
        subject=next(iter(arguments.subject), None),
        client_identifier=next(iter(arguments.client), None),
        # An expired token's scopes matter too, because its refresh token may still work.
        token_status=TOKEN_STATUS_ALL,
    )
    # Authlete rounds an expiry to the nearest second, so this is a whole second already.
    seconds = arguments.expire_within
    latest_expiry = None if seconds is None else (int(time.time()) + seconds) * 1000
    goal = Goal(arguments.add_scope, arguments.remove_scope, latest_expiry)

    with connect(arguments.address) as channel:
        job = Job(Server(channel, progress), owner, goal)
        try:
            if arguments.dry_run:
                job.find_what_is_left()
            else:
                job.run()
                job.explain_what_is_left()
        except (CallFailed, KeyboardInterrupt) as error:
            progress.say(f"error: {str(error) or 'interrupted'}")
            print(f"stopped early, {len(job.changed)} changed")
            return 1
    if not job.listed:
        progress.say("warning: no token matches; check the subject and the client")
    changed = job.changed - job.left.keys()
    print(f"{job.listed} listed, {len(changed)} changed, {len(job.left)} left to change")
    return 1 if job.left else 0


if __name__ == "__main__":
    sys.exit(main())
