"""The recipes, each judged by the tokens that it leaves."""

import hashlib
import json
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from authlete.api import AuthleteApiImpl
from authlete.conf import AuthleteConfiguration
from authlete.dto import TokenUpdateRequest

from grpcio_client import connect
from harness import ALL_METHODS, ROOT, authlete_env, output_of
from manual import blocks, follow
from many_tokens import Sandbox, token

PAGE = (ROOT / "docs/recipes.md").read_text()
INTRODUCTION, *RECIPES = PAGE.split("\n## ")
PYTHON, TYPESCRIPT = ROOT / "examples/python", ROOT / "examples/typescript"
MISTAKES = re.findall(r"^\| `(.*?)` \|.*\| `(.*?)` \|$", PAGE.split("### Node and Deno")[1], re.M)


def recipe(title):
    return INTRODUCTION + next(text for text in RECIPES if text.startswith(title))


def policy(folder, *rights):
    """Returns the flag for a policy whose one caller has the caller key `the-key`."""
    digest = hashlib.sha256(b"the-key").hexdigest()
    lines = ["[[caller]]", 'name = "job"', f'key_sha256 = ["{digest}"]', *rights]
    (folder / "policy.toml").write_text("\n".join(lines))
    return f"--policy={folder / 'policy.toml'}"


@pytest.fixture
def cook(start, tmp_path):
    """Follows a recipe on these tokens, and returns the sandbox."""

    def cook(text, tokens):
        sandbox = Sandbox(start, tmp_path, tokens)
        follow(text, start("serve", ALL_METHODS, env=authlete_env(sandbox.address)), cwd=PYTHON)
        return sandbox

    return cook


@pytest.mark.parametrize("title", ["Change", "Grant", "Sign", "End"])
def test_each_works_on_a_fresh_sandbox(title, start):
    printed = follow(recipe(title), start("serve", "--sandbox"), cwd=PYTHON)
    for quoted in re.findall("It prints `(.*?)`", recipe(title)):
        assert f"{quoted}\n" in printed


def test_a_change_of_plan_reaches_all_of_one_users_tokens(cook):
    sandbox = cook(recipe("Change"), [*map(token, range(30)), token("other", subject="bob")])
    assert sandbox.scopes() == ["openid write_profile"] * 30 + ["openid read_profile"]


def test_a_granted_scope_lasts_five_minutes_and_is_on_no_refresh_token(cook):
    began = int(time.time())
    own, granted = cook(recipe("Grant"), [token("own", refresh_token="refresh")]).tokens()
    assert own["scopes"] == own["refreshTokenScopes"] == ["openid", "read_profile"]
    assert (granted["subject"], granted["scopes"]) == ("alice", ["write_profile"])
    assert not granted.get("refreshTokenHash")
    assert began <= granted["accessTokenExpiresAt"] / 1000 - 300 <= time.time() + 1


def test_the_grant_needs_only_the_rights_that_it_names(start, tmp_path):
    rights = 'methods = ["Create"]', 'changes = ["scopes", "expiry"]'
    limits = 'scopes = ["write_profile"]', 'max_lifetime = "5m"'
    text = recipe("Grant").replace("-plaintext", "-plaintext -H 'authorization: Bearer the-key'")
    follow(text, start("serve", "--sandbox", policy(tmp_path, *rights, *limits)))


def test_signing_out_ends_the_users_tokens_at_every_client(cook):
    tokens = [token(number, client_id=(2000, 3000)[number % 2]) for number in range(45)]
    tokens += [token("expired", expires_in=-60, refresh_token="r"), token("other", subject="bob")]
    sandbox = cook(recipe("Sign").replace('"count": 1', '"count": 46'), tokens)
    assert [token["subject"] for token in sandbox.tokens()] == ["bob"]


def test_ending_a_client_ends_the_tokens_of_all_its_users(cook):
    tokens = [token(number, subject=f"user-{number}") for number in range(45)]
    sandbox = cook(recipe("End"), [*tokens, token("other", client_id=3000)])
    assert [token["clientId"] for token in sandbox.tokens()] == [3000]


def test_the_table_has_every_field_of_the_python_sdk():
    cells = " ".join(re.findall(r"^\| (`.*?) \|", recipe("Move").split("Java's SDK")[0], re.M))
    fields = json.loads(TokenUpdateRequest().to_json())
    assert len(fields) == 15
    assert set(fields) <= set(re.findall(r"`(\w+)", cells))


def test_the_denial_of_javas_false_flags_names_both_rights(start, tmp_path):
    server = start("serve", "--sandbox", policy(tmp_path, 'methods = ["Update"]'))
    caller = ["-plaintext", "-H=authorization: Bearer the-key"]
    harmless = {
        "accessToken": "sandbox-token",
        "accessTokenValueUpdated": False,
        "accessTokenExpiresAtUpdatedOnScopeUpdate": False,
        "refreshTokenExpiresAtUpdatedOnScopeUpdate": False,
    }
    server.call("Update", harmless, caller)
    copied = harmless | {"accessTokenPersistent": False, "forExternalAttachment": False}
    denial = server.try_call("Update", copied, caller).stderr
    assert "POLICY_DENIED" in denial
    assert "persistent" in denial and "external_attachment" in denial


def test_both_forms_of_the_scope_durations_give_10000_and_5000_seconds(start, capsys, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with_the_sdk, with_grpc = blocks("docs/recipes.md", "python")
    sandbox, server, began = start("sandbox"), start("serve", "--sandbox"), int(time.time())
    settings = {"apiVersion": "V3", "serviceApiKey": "1000", "serviceAccessToken": "sandbox"}
    settings["baseUrl"] = f"http://{sandbox.address}"
    exec(with_the_sdk, {"api": AuthleteApiImpl(AuthleteConfiguration(settings))})
    script = with_grpc.replace("127.0.0.1:50051", server.address)
    printed = capsys.readouterr().out + output_of(sys.executable, "-c", script, cwd=PYTHON)
    for expiry, seconds in zip(printed.split(), [10000, 5000] * 2, strict=True):
        assert began <= int(expiry) / 1000 - seconds <= time.time() + 1
    stored = server.call("Get", {"accessToken": "sandbox-token"})
    assert stored["scopes"] == ["read_profile", "write_profile"]
    assert stored["accessTokenExpiresAt"] == printed.split()[-1]


def method_of(field):
    return "List" if field.startswith(("client", "tokenStatus")) else "Update"


def test_node_without_types_treats_each_mistake_and_its_fix_as_the_table_says(start, tmp_path):
    tokens = [token(0), token(1, client_id=3000), token(2, expires_in=-60)]
    sandbox, began = Sandbox(start, tmp_path, tokens), int(time.time())
    server = start("serve", ALL_METHODS, env=authlete_env(sandbox.address))
    fields = [*(field for pair in MISTAKES for field in pair), "accessTokenExpiresAt: NaN"]
    calls = ", ".join(f'["{method_of(field)}", {{ {field} }}]' for field in fields)
    script = f"""
        import {{ credentials, loadPackageDefinition }} from "@grpc/grpc-js";
        import {{ loadSync }} from "@grpc/proto-loader";
        const options = {{ includeDirs: ["../../proto"], longs: Number }};
        const protos = loadSync("authlete/token/v1/token_service.proto", options);
        const {{ TokenService }} = loadPackageDefinition(protos).authlete.token.v1;
        const client = new TokenService("{server.address}", credentials.createInsecure());
        for (const [method, fields] of [{calls}]) {{
          const [error, reply] = await new Promise((resolve) =>
            client[method]({{ tokenId: "id-0", ...fields }}, (...result) => resolve(result)));
          console.log(JSON.stringify(reply ?? error.details));
        }}
        client.close();
    """
    printed = output_of("node", "--input-type=module", "--eval", script, cwd=TYPESCRIPT)
    text, seconds, date, millis, *lists, bare, wrapped, nan = map(json.loads, printed.splitlines())
    assert "serialization failure" in text and "serialization failure" in bare
    assert began <= seconds["accessTokenExpiresAt"] / 1000 - 900 <= time.time() + 1
    assert date["accessTokenExpiresAt"] == seconds["accessTokenExpiresAt"]
    assert millis["accessTokenExpiresAt"] == nan["accessTokenExpiresAt"] == 1900000000000
    assert [page["totalCount"] for page in lists] == [3, 2, 3, 1]
    assert wrapped["scopes"] == ["email"]


@pytest.mark.parametrize("checker", ["tsc", "deno"])
def test_generated_types_refuse_each_mistake_and_accept_its_fix(checker, tmp_path):
    lines = [
        f'import type {{ {name} }} from "./generated/authlete/token/v1/{name}.ts";'
        for name in ("TokenListRequest", "TokenUpdateRequest")
    ]
    for number, (mistake, fix) in enumerate(MISTAKES):
        kind = f"Token{method_of(fix)}Request"
        lines += [
            "// @ts-expect-error",
            f"export const mistake{number}: {kind} = {{ {mistake} }};",
            f"export const fix{number}: {kind} = {{ {fix} }};",
        ]
    (tmp_path / "table.ts").write_text("\n".join(lines))
    output_of("cp", "-r", "generated", "package.json", "update.ts", tmp_path, cwd=TYPESCRIPT)
    (tmp_path / "node_modules").symlink_to(TYPESCRIPT / "node_modules")
    if checker == "deno":
        env = {"DENO_DIR": str(tmp_path / "cache"), "DENO_NO_UPDATE_CHECK": "1"}
        output_of("deno", "check", "table.ts", "update.ts", env=env, cwd=tmp_path)
    else:
        settings = {"extends": str(TYPESCRIPT / "tsconfig.json"), "files": ["table.ts"]}
        (tmp_path / "tsconfig.json").write_text(json.dumps(settings))
        output_of(TYPESCRIPT / "node_modules/.bin/tsc", cwd=tmp_path)


def test_each_service_config_gets_150_calls_in_a_row_through_max_rate(start, tmp_path):
    limit = policy(tmp_path, 'methods = ["Update", "Get"]', 'max_rate = "12/s"')
    jobs = {"service-config-with-idempotency-keys.json": "Update", "service-config.json": "Get"}
    servers = [start("serve", "--sandbox", limit) for _ in jobs]

    def work(name, server):
        config = (ROOT / "examples" / name).read_text()
        call = connect(server.address, [("grpc.service_config", config)])
        metadata = [("authorization", "Bearer the-key")]
        for _ in range(150):
            call(jobs[name], {"access_token": "sandbox-token"}, metadata=metadata)
        server.stop()
        assert "CALLER_LIMITED" in server.log.read_text()

    # Each job takes twelve seconds, so they run side by side.
    with ThreadPoolExecutor() as pool:
        list(pool.map(work, jobs, servers))
