"""A sandbox with many tokens, which the judges read and change behind the server's back."""

import json
import urllib.request

SCOPES = ["openid", "email", "read_profile", "write_profile"]


def token(name, **fields):
    usual = {"client_id": 2000, "subject": "alice", "scopes": ["openid", "read_profile"]}
    return usual | {"access_token": f"secret-{name}", "token_id": f"id-{name}"} | fields


class Sandbox:
    def __init__(self, start, folder, tokens):
        lines = [f'[[scope]]\nname = "{name}"' for name in SCOPES]
        lines += [f"[[client]]\nid = {client}" for client in (2000, 3000)]
        for fields in tokens:
            lines += ["[[token]]", *(f"{key} = {json.dumps(fields[key])}" for key in fields)]
        data = folder / "sandbox.toml"
        data.write_text("\n".join(lines))
        self.address = start("sandbox", f"--sandbox-data={data}").address

    def send(self, operation, body=None):
        request = urllib.request.Request(
            f"http://{self.address}/api/1000/auth/token/{operation}",
            body and json.dumps(body).encode(),
            {"authorization": "Bearer sandbox", "content-type": "application/json"},
        )
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
            return json.load(reply)

    def update(self, name, **fields):
        return self.send("update", {"tokenId": f"id-{name}"} | fields)

    def tokens(self):
        found = []
        while page := self.send(f"get/list?start={len(found)}&end={len(found) + 20}").get(
            "accessTokens"
        ):
            found += page
        return found

    def scopes(self):
        return [" ".join(token["scopes"]) for token in self.tokens()]
