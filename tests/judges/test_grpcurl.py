"""Real grpcurl, with no proto files."""

import time

import pytest

from harness import GRPCURL, SERVICE, free_address, output_of


@pytest.fixture
def server(start):
    return start("serve", "--sandbox")


def test_it_lists_and_describes_the_service(server):
    assert {SERVICE, "grpc.health.v1.Health"} <= set(server.grpcurl("list").stdout.split())
    assert "Safe to repeat" in server.grpcurl("describe", SERVICE).stdout
    request = server.grpcurl("describe", "authlete.token.v1.TokenUpdateRequest").stdout
    assert "optional int64 access_token_expires_at = 6" in request
    assert "SERVING" in server.grpcurl("grpc.health.v1.Health/Check").stdout


def test_the_health_port_describes_its_one_service(start):
    address = free_address()
    start("serve", "--sandbox", f"--health-listen={address}").grpcurl("list")
    assert "SERVING" in output_of(GRPCURL, "-plaintext", address, "grpc.health.v1.Health/Check")
    assert SERVICE not in output_of(GRPCURL, "-plaintext", address, "list")


def test_the_expiry_follows_the_scopes(server):
    for scopes, seconds in ((["read_profile"], 10000), (["read_profile", "write_profile"], 5000)):
        request = {
            "accessToken": "sandbox-token",
            "scopes": {"values": scopes},
            "accessTokenExpiresAtUpdatedOnScopeUpdate": True,
        }
        before = int(time.time())
        token = server.call("Update", request)
        assert token["scopes"] == scopes
        # The sandbox rounds an expiry to the nearest second.
        assert before <= int(token["accessTokenExpiresAt"]) / 1000 - seconds <= time.time() + 0.5


def test_it_prints_error_details(server):
    printed = server.try_call("Update", {"accessTokenExpiresAt": 1800000000}).stderr
    for part in ("InvalidArgument", "milliseconds", '"INVALID_REQUEST"', '"fieldViolations"'):
        assert part in printed


def test_a_token_is_created_found_updated_and_revoked_with_46_others(server):
    creation = {"grantType": "GRANT_TYPE_PASSWORD", "clientId": 2000, "subject": "user-1"}
    value = server.call("Create", creation)["accessToken"]
    [listed] = server.call("List", {"subject": "user-1"})["tokens"]
    change = {"accessTokenHash": listed["accessTokenHash"], "scopes": {"values": ["email"]}}
    server.call("Update", change)
    assert server.call("Update", {"accessToken": value})["scopes"] == ["email"]

    for _ in range(46):
        server.call("Create", creation)
    assert server.call("Revoke", {"owner": {"subject": "user-1"}}) == {"count": 47}
    assert server.call("List", {})["totalCount"] == 1


def test_mutual_tls(start, issue, tmp_path):
    policy, ca = tmp_path / "policy.toml", tmp_path / "ca.pem"
    policy.write_text("[[caller]]\nname='billing'\ncertificate=['billing.test']\nmethods=['List']")
    certificate, key = issue("127.0.0.1")
    tls = [f"--tls-cert={certificate}", f"--tls-key={key}", f"--tls-client-ca={ca}"]
    server = start("serve", "--sandbox", f"--policy={policy}", *tls)

    def as_caller(name):
        certificate, key = issue(name)
        return ["-cacert", ca, "-cert", certificate, "-key", key]

    assert server.call("List", {}, as_caller("billing.test"))["totalCount"] == 1
    assert "POLICY_DENIED" in server.try_call("Update", {}, as_caller("billing.test")).stderr
    assert "CALLER_UNKNOWN" in server.try_call("List", {}, as_caller("other.test")).stderr
    assert "CALLER_UNKNOWN" in server.try_call("List", {}, ["-cacert", ca]).stderr
    assert "SERVING" in server.grpcurl("grpc.health.v1.Health/Check", flags=["-cacert", ca]).stdout
