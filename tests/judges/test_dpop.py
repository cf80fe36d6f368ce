"""Verifies the server's DPoP proofs with PyJWT."""

import base64
import hashlib
import json
import time

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from harness import ALL_METHODS, authlete_env

KEYS = {
    "RS256": lambda: rsa.generate_private_key(65537, 2048),
    "ES256": lambda: ec.generate_private_key(ec.SECP256R1()),
}
PUBLIC_MEMBERS = {"RS256": {"kty", "n", "e"}, "ES256": {"kty", "crv", "x", "y"}}
REPLY = b'{"action": "OK", "totalCount": 0}'


def new_key(algorithm, path):
    """Writes a private JWK, and returns its public key."""
    key = KEYS[algorithm]()
    jwk = jwt.get_algorithm_by_name(algorithm).to_jwk(key, as_dict=True)
    path.write_text(json.dumps(jwk | {"alg": algorithm}, indent=2))
    return key.public_key()


@pytest.mark.parametrize("algorithm", KEYS)
def test_each_attempt_has_a_fresh_proof_of_its_own_request(algorithm, start, upstream, tmp_path):
    public, requests = new_key(algorithm, tmp_path / "key"), []

    def answer(request):
        requests.append(request)
        return (503 if len(requests) == 1 else 200), REPLY

    address, before = upstream(answer), int(time.time())
    env = authlete_env(address) | {"AUTHLETE_DPOP_KEY": (tmp_path / "key").read_text()}
    server = start("serve", ALL_METHODS, env=env)
    server.call("Update", {"accessToken": "t"})
    server.call("List", {"subject": "user-1"})
    server.call("Delete", {"accessTokenIdentifier": "t"})

    token_hash = base64.urlsafe_b64encode(hashlib.sha256(b"sandbox").digest()).rstrip(b"=")
    ids = set()
    for request in requests:
        assert request.headers["authorization"] == "DPoP sandbox"
        header = jwt.get_unverified_header(request.headers["dpop"])
        assert (header["typ"], set(header["jwk"])) == ("dpop+jwt", PUBLIC_MEMBERS[algorithm])
        assert jwt.PyJWK(header["jwk"]).key.public_numbers() == public.public_numbers()
        claims = jwt.decode(request.headers["dpop"], public, [algorithm])
        ids.add(claims.pop("jti"))
        assert before <= claims.pop("iat") <= time.time()
        url = f"http://{address}{request.path.partition('?')[0]}"
        assert claims == {"htm": request.command, "htu": url, "ath": token_hash.decode()}
    assert len(ids) == len(requests) == 4


def test_a_401_reads_the_private_keys_file_again(start, upstream, tmp_path):
    path, keys = tmp_path / "key", []
    new_key("RS256", path)

    def answer(request):
        if not keys:
            keys.append(new_key("ES256", path))
            return 401, b""
        jwt.decode(request.headers["dpop"], keys[0], ["ES256"])
        return 200, REPLY

    env = authlete_env(upstream(answer)) | {"AUTHLETE_DPOP_KEY_FILE": str(path)}
    server = start("serve", "--max-attempts=1", env=env)
    assert server.try_call("Update", {"accessToken": "t"}).returncode == 0
