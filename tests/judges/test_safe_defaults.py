"""Requests that leave something out or have the wrong shape, from clients that send them anyway.

`@grpc/proto-loader` checks no field's name and few types. grpcurl is as lax about names when it has
`-allow-unknown-fields`.
"""

import json
import re
import subprocess
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytest

from harness import ALL_METHODS, BUILD, ENV, ROOT, Process, authlete_env, forward, output_of

Json = dict[str, Any]
Start = Callable[..., Process]

DATA = """
scope = [{ name = "openid" }, { name = "email" }, { name = "admin" }]
client = [{ id = 11 }, { id = 12 }]

[[token]]
access_token = "zeds"
token_id = "zeds-id"
client_id = 11
subject = "zed"
scopes = ["openid", "admin"]
properties = [{ key = "risk", value = "low", hidden = true }, { key = "region", value = "north" }]

[[token]]
access_token = "amys"
token_id = "amys-id"
client_id = 11
subject = "amy"

[[token]]
access_token = "bobs"
client_id = 12
subject = "bob"
"""
TOKEN = {"accessToken": "zeds"}
CREATION = {"grantType": "GRANT_TYPE_PASSWORD", "clientId": 11, "subject": "eve"}
# Each list of an Update, with the name of the field that holds its items, and one item.
LISTS = {
    "scopes": ("values", "email"),
    "properties": ("values", {"key": "plan", "value": "gold"}),
    "authorizationDetails": ("elements", {"type": "account"}),
}


def without_none(request: Json) -> Json:
    """None stands for JavaScript's `undefined`, which `JSON.stringify` leaves out."""

    def defined(members: Json) -> Json:
        return {name: value for name, value in members.items() if value is not None}

    return json.loads(json.dumps(request), object_hook=defined)


@dataclass
class Scene:
    """A client of a server, and the bodies of the requests that the server sent to Authlete."""

    client: str
    server: Process
    sent: list[bytes]

    def attempt(self, method: str, request: Json) -> subprocess.CompletedProcess[str]:
        if self.client == "grpcurl":
            flags = ["-plaintext", "-allow-unknown-fields"]
            return self.server.try_call(method, without_none(request), flags)
        script = Path(__file__).with_name("proto_loader.cjs")
        return subprocess.run(
            ["node", script, self.server.address, method, json.dumps(request)],
            env=ENV | {"NODE_PATH": str(ROOT / "examples/typescript/node_modules")},
            cwd=ROOT,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=60,
        )

    def call(self, method: str, request: Json) -> Json:
        done = self.attempt(method, request)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def refusal(self, method: str, request: Json) -> str:
        """Asserts that the server refuses a request and sends nothing. Returns its message."""
        self.sent.clear()
        done = self.attempt(method, request)
        assert "INVALID_REQUEST" in done.stderr, done.stdout + done.stderr
        assert self.sent == []
        return re.findall("(?:Message|INVALID_ARGUMENT): (.*)", done.stderr)[0]

    def duration(self, nanoseconds: int) -> Json | str:
        seconds, nanos = divmod(nanoseconds, 10**9)
        if self.client == "grpcurl":
            return f"{seconds}.{nanos:09}s"
        return {"seconds": seconds, "nanos": nanos}

    def token(self) -> Json:
        return self.server.call("Get", TOKEN)

    def properties(self) -> dict[str, tuple[str, bool]]:
        return {
            item["key"]: (item.get("value", ""), item.get("hidden", False))
            for item in self.token()["properties"]
        }

    def subjects(self) -> set[str]:
        return {token["subject"] for token in self.server.call("List", {})["tokens"]}


@pytest.fixture(params=["node", "grpcurl"])
def client(request: pytest.FixtureRequest) -> str:
    return request.param


@pytest.fixture
def sandbox(start: Start, tmp_path: Path) -> Process:
    (tmp_path / "data.toml").write_text(DATA)
    return start("sandbox", f"--sandbox-data={tmp_path / 'data.toml'}")


@pytest.fixture
def scene(client: str, sandbox: Process, start: Start, upstream: Callable[..., str]) -> Scene:
    sent: list[bytes] = []

    def record(request: Any) -> tuple[int, bytes]:
        sent.append(request.body)
        return forward(request, sandbox.address)

    server = start("serve", ALL_METHODS, env=authlete_env(upstream(record)))
    server.call("Update", TOKEN | {"authorizationDetails": {"elements": [{"type": "payment"}]}})
    return Scene(client, server, sent)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("scopes", ["a"]),
        ("scopes", {"value": ["email"]}),
        ("scopes", {"values": []}),
        ("properties", {"plan": "gold"}),
        ("properties", [{"key": "plan", "value": "gold"}]),
        ("authorizationDetails", [{"type": "account"}]),
        ("authorizationDetails", {"type": "account"}),
        ("authorizationDetails", {"elements": [], "allowEmpty": False}),
    ],
    ids=str,
)
def test_a_list_that_arrives_empty_erases_nothing(name: str, value: object, scene: Scene) -> None:
    before, request = scene.token(), TOKEN | {name: value}
    if scene.client == "node" and name != "authorizationDetails" and isinstance(value, list):
        # Node takes an array's own method `values` for the field, and so fails before it sends.
        assert "values: array expected" in scene.attempt("Update", request).stderr
    elif scene.client == "grpcurl" and value == ["a"]:
        # grpcurl sends an array of objects as an empty message, but fails on an array of strings.
        assert "bad input" in scene.attempt("Update", request).stderr
    else:
        # A reader who stops at the first advice must fix the shape, not allow the erasure.
        message = scene.refusal("Update", request)
        advice, *rest = re.split("allow_empty|allowEmpty", message)
        assert rest and re.search(rf"{LISTS[name][0]}\W+\[", advice), message
    assert scene.token() == before


@pytest.mark.parametrize("name", LISTS)
def test_a_list_is_replaced_by_items_and_cleared_by_allow_empty(name: str, scene: Scene) -> None:
    (field, item), others = LISTS[name], scene.token()
    del others[name]

    def items_after(change: Json) -> list[object]:
        scene.call("Update", TOKEN | {name: change})
        token = scene.token()
        items = token.pop(name, [])
        assert all(token[other] == others[other] for other in LISTS if other != name)
        return items.get(field, []) if isinstance(items, dict) else items

    for flag in ({}, {"allowEmpty": True}):
        [stored] = items_after({field: [item]} | flag)
        assert stored in (item, isinstance(item, dict) and item | {"hidden": False})
    assert items_after({"allowEmpty": True}) == []
    assert not any(b"allow" in body for body in scene.sent)


@pytest.mark.parametrize(
    "request_",
    [
        {"owner": {"clientIdentifier": "11", "subject": None}},
        {"owner": {"clientIdentifier": "11", "user": "zed"}},
        {"accessTokenIdentifier": "zeds", "owner": {"clientIdentifier": "11"}},
        {"owner": {"clientIdentifier": "11", "subject": "zed", "allSubjects": True}},
        {"owner": {"allSubjects": True}},
    ],
    ids=["undefined subject", "misnamed subject", "token and client", "both", "no client"],
)
def test_an_unclear_owner_signs_nobody_out(request_: Json, scene: Scene) -> None:
    assert re.search("all_subjects|allSubjects", scene.refusal("Revoke", request_))
    assert scene.subjects() == {"zed", "amy", "bob"}


@pytest.mark.parametrize(
    ("request_", "left"),
    [
        ({"accessTokenIdentifier": "zeds"}, {"amy", "bob"}),
        ({"owner": {"subject": "zed"}}, {"amy", "bob"}),
        ({"owner": {"clientIdentifier": "11", "subject": "zed"}}, {"amy", "bob"}),
        ({"owner": {"clientIdentifier": "11", "allSubjects": True}}, {"bob"}),
    ],
    ids=["token", "subject", "subject at a client", "all subjects"],
)
def test_a_clear_target_is_revoked(request_: Json, left: set[str], scene: Scene) -> None:
    scene.call("Revoke", request_)
    assert not any(b"allSubjects" in body for body in scene.sent)
    assert scene.subjects() == left


def test_a_subject_with_a_newline_is_not_taken_for_a_user_with_no_tokens(scene: Scene) -> None:
    assert "white space" in scene.refusal("List", {"subject": "zed\n"})
    assert "white space" in scene.refusal("Revoke", {"owner": {"subject": "zed\n"}})
    assert scene.call("List", {"subject": "zed"})["totalCount"] == 1


@pytest.mark.parametrize(
    ("change", "stored"),
    [
        ({"key": "risk", "value": "high"}, ("high", True)),
        ({"key": "risk", "value": "high", "hidden": None}, ("high", True)),
        ({"key": "region", "hidden": True}, ("north", True)),
        ({"key": "risk", "hidden": False}, ("low", False)),
        ({"key": "risk", "value": "high", "hidden": False}, ("high", False)),
        ({"key": "region", "value": ""}, ("", False)),
        ({"key": "plan", "value": "gold"}, ("gold", False)),
    ],
    ids=str,
)
def test_set_properties_changes_only_the_members_that_are_set(
    change: Json, stored: tuple[str, bool], scene: Scene
) -> None:
    before = scene.properties()
    scene.call("Update", TOKEN | {"setProperties": [change]})
    assert scene.properties() == before | {change["key"]: stored}


@pytest.mark.parametrize("name", ["accessTokenExpiresIn", "refreshTokenExpiresIn"])
def test_a_lifetime_under_a_second_is_refused(name: str, scene: Scene) -> None:
    for nanoseconds in (3600, 999_999_999):
        scene.refusal("Update", TOKEN | {name: scene.duration(nanoseconds)})


def test_a_lifetime_of_a_second_is_applied(scene: Scene) -> None:
    before = time.time()
    scene.call("Update", TOKEN | {"accessTokenExpiresIn": scene.duration(10**9)})
    # The sandbox rounds an expiry to the nearest second.
    assert before < int(scene.token()["accessTokenExpiresAt"]) / 1000 <= time.time() + 1.5


@pytest.mark.parametrize("name", ["accessTokenExpiresAt", "refreshTokenExpiresAt"])
def test_a_duration_given_as_an_expiry_is_refused(name: str, scene: Scene) -> None:
    for expiry in (2, 300_000, 10**11 - 1):
        scene.refusal("Update", TOKEN | {name: expiry})


@pytest.mark.parametrize(
    ("expiry", "stored"), [(1, 1000), (10**11, 10**11), (0, None), (-1, None)], ids=str
)
def test_an_expiry_of_1_or_a_past_time_ends_the_token_and_0_changes_nothing(
    expiry: int, stored: int | None, scene: Scene
) -> None:
    before = int(scene.token()["accessTokenExpiresAt"])
    scene.call("Update", TOKEN | {"accessTokenExpiresAt": expiry})
    assert int(scene.token()["accessTokenExpiresAt"]) == (stored or before)


def test_an_auth_time_is_refused_in_milliseconds_and_sent_in_seconds(scene: Scene) -> None:
    assert "seconds" in scene.refusal("Create", CREATION | {"authTime": 1_800_000_000_000})
    scene.call("Create", CREATION | {"authTime": 1_800_000_000})
    assert [json.loads(body)["authTime"] for body in scene.sent] == [1_800_000_000]


@pytest.mark.parametrize(
    ("token_id", "warnings"), [("amys-id", ["WARNING_REASON_NO_EFFECT"]), ("zeds-id", [])], ids=str
)
def test_the_value_wins_over_the_id_and_an_id_that_it_contradicts_gets_a_warning(
    token_id: str, warnings: list[str], scene: Scene
) -> None:
    token = scene.call("Update", TOKEN | {"tokenId": token_id, "scopes": {"values": ["email"]}})
    assert [warning["reason"] for warning in token.get("warnings", [])] == warnings
    assert scene.token()["scopes"] == ["email"]
    assert "scopes" not in scene.server.call("Get", {"accessToken": "amys"})


@pytest.mark.parametrize("method", ["Update", "Create"])
def test_other_fields_may_only_repeat_a_member_that_has_a_field(method: str, scene: Scene) -> None:
    def request(**fields: list[str]) -> Json:
        element = {"type": "account", "otherFields": '{"actions": ["read"], "iban": "x"}', **fields}
        target = TOKEN if method == "Update" else CREATION
        return target | {"authorizationDetails": {"elements": [element]}}

    assert "actions" in scene.refusal(method, request())
    assert "actions" in scene.refusal(method, request(actions=["write"]))
    value = scene.call(method, request(actions=["read"]))["accessToken"]
    [stored] = scene.server.call("Get", {"accessToken": value})["authorizationDetails"]["elements"]
    assert (stored["actions"], json.loads(stored["otherFields"])["iban"]) == (["read"], "x")


@pytest.mark.parametrize("may_get", [False, True])
def test_an_update_shows_hidden_properties_only_to_a_caller_that_may_get(
    may_get: bool, sandbox: Process, start: Start, tmp_path: Path
) -> None:
    policy = tmp_path / "policy.toml"
    key = output_of(BUILD / "authlete-grpc", "keygen", "shop", "--append", policy).strip()
    if may_get:
        policy.write_text(re.sub(r"(?m)^methods = \[", r'\g<0>"Get", ', policy.read_text()))
    server = start("serve", f"--policy={policy}", env=authlete_env(sandbox.address))
    token = server.call("Update", TOKEN, ["-plaintext", f"-H=authorization: Bearer {key}"])
    shown = {item["key"] for item in token["properties"]}
    assert shown == ({"region", "risk"} if may_get else {"region"})


def test_an_edit_by_value_does_not_bring_back_a_scope_that_was_removed_by_hash(
    client: str, sandbox: Process, start: Start, upstream: Callable[..., str]
) -> None:
    edit_is_writing, replaced, edit_has_written = (threading.Event() for _ in range(3))

    def overtake_the_edit(request: Any) -> tuple[int, bytes]:
        """Applies the replacement between the edit's read and its write."""
        scopes = json.loads(request.body or "{}").get("scopes", [])
        if "email" in scopes:
            edit_is_writing.set()
            replaced.wait(30)
        reply = forward(request, sandbox.address)
        if "email" in scopes:
            edit_has_written.set()
        elif scopes:
            replaced.set()
            edit_has_written.wait(30)
        return reply

    env = authlete_env(upstream(overtake_the_edit))
    scene = Scene(client, start("serve", ALL_METHODS, "--timeout=30s", env=env), [])
    [listed] = scene.call("List", {"subject": "zed"})["tokens"]
    with ThreadPoolExecutor(1) as pool:
        edit = pool.submit(scene.call, "Update", TOKEN | {"addScopes": ["email"]})
        assert edit_is_writing.wait(30)
        by_hash = {"accessTokenHash": listed["accessTokenHash"]}
        scene.call("Update", by_hash | {"scopes": {"values": ["openid"]}})
        edit.result()
    assert "admin" not in scene.token()["scopes"]
