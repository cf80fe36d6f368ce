"""Tests the files under deploy/, apart from what test_kubernetes.py asks a cluster."""

import re
import threading
import tomllib
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
import yaml

from grpcio_client import connect
from harness import BUILD, ROOT, authlete_env, free_address, output_of, wait_until


def test_the_pods_settings_pass_check_and_its_grace_period_covers_the_drain(
    start, redis, issue, tmp_path
):
    manifests = (ROOT / "deploy/kubernetes.yaml").read_text().replace("$(STORE_PASSWORD)", "pw")
    deployment, _, _, store, *_ = yaml.safe_load_all(manifests)
    store = redis(*store["spec"]["template"]["spec"]["containers"][0]["args"])
    pod = deployment["spec"]["template"]["spec"]
    [container] = pod["containers"]
    certificate, key = issue("localhost")
    secret = {
        "base-url": f"http://{start('sandbox').address}",
        "service-id": "1000",
        "password": "pw",
    }
    volumes = {
        "authlete": {"access-token": "sandbox"},
        "policy": {"policy.toml": "caller = []"},
        "tls": {"tls.crt": certificate.read_text(), "tls.key": key.read_text()},
    }
    for mount in container["volumeMounts"]:
        folder = tmp_path / mount["mountPath"].lstrip("/")
        folder.mkdir(parents=True)
        for name, text in volumes[mount["name"]].items():
            (folder / name).write_text(text)

    def mounted(text):
        return text.replace("/etc/", f"{tmp_path}/etc/").replace("authlete-grpc-store:6379", store)

    env = {
        entry["name"]: mounted(
            entry.get("value") or secret[entry["valueFrom"]["secretKeyRef"]["key"]]
        )
        for entry in container["env"]
    }
    flags = [mounted(flag) for flag in container["args"][1:]]
    verdict = output_of(BUILD / "authlete-grpc", "check", *flags, env=env)
    assert verdict.startswith("OK: the settings are valid, the store works")

    assert deployment["spec"]["minReadySeconds"] > 30
    settings = dict(flag.split("=") for flag in flags)
    drain = int(settings["--shutdown-timeout"].removesuffix("s"))
    sleep = container["lifecycle"]["preStop"]["sleep"]["seconds"]
    assert pod["terminationGracePeriodSeconds"] > sleep + drain
    for probe in ("readinessProbe", "livenessProbe"):
        assert settings["--health-listen"].endswith(f":{container[probe]['grpc']['port']}")


def test_applying_the_manifests_cannot_bring_an_old_policy_or_secret_back() -> None:
    manifests = yaml.safe_load_all((ROOT / "deploy/kubernetes.yaml").read_text())
    assert not {manifest["kind"] for manifest in manifests} & {"ConfigMap", "Secret"}


@pytest.mark.parametrize("page", ["deploy/kubernetes.yaml", "docs/operations.md"])
def test_the_command_that_is_shown_creates_the_policy_that_the_pod_reads(page: str) -> None:
    command = r"kubectl create configmap (\S+) --from-file=([^=\s]+)"
    [(name, key)] = set(re.findall(command, (ROOT / page).read_text()))
    # Running deployments have a ConfigMap with this name and key, and must keep it on an upgrade.
    assert (name, key) == ("authlete-grpc-policy", "policy.toml")

    deployment, *_ = yaml.safe_load_all((ROOT / "deploy/kubernetes.yaml").read_text())
    pod = deployment["spec"]["template"]["spec"]
    [container] = pod["containers"]
    [volume] = [
        entry["name"] for entry in pod["volumes"] if entry.get("configMap") == {"name": name}
    ]
    [folder] = [
        mount["mountPath"] for mount in container["volumeMounts"] if mount["name"] == volume
    ]
    assert {"name": "AUTHLETE_GRPC_POLICY", "value": f"{folder}/{key}"} in container["env"]


def test_the_image_is_tagged_with_the_crates_version() -> None:
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
    for name in ("deploy/kubernetes.yaml", "deploy/Dockerfile"):
        assert re.findall(r"authlete-grpc:(\d\S*)", (ROOT / name).read_text()) == [version]


def test_no_rotation_is_lost_while_replicas_restart_behind_envoy(start, envoy):
    env = authlete_env(start("sandbox").address)
    replicas = [start("serve", "--methods=Update,Create", env=env) for _ in range(2)]
    call, done = connect(envoy(replicas)), threading.Event()

    def rotate():
        """Each rotation uses the previous one's value, so one lost response fails the test."""
        value = call("Create", {"grant_type": 4, "client_id": 2000}).access_token
        rotations = refusals = 0
        while not done.is_set() and rotations + refusals < 100_000:
            try:
                rotation = {"access_token": value, "access_token_value_updated": True}
                value, rotations = call("Update", rotation).access_token, rotations + 1
            except grpc.RpcError as error:
                assert error.code() == grpc.StatusCode.UNAVAILABLE, error
                refusals += 1
        assert call("Update", {"access_token": value}).access_token == value
        return rotations, refusals

    with ThreadPoolExecutor(16) as pool:
        chains = [pool.submit(rotate) for _ in range(16)]
        try:
            for index in (0, 1, 0, 1):
                wait_until(lambda: all(replica.calls() > 200 for replica in replicas))
                assert replicas[index].stop() == 0
                address = replicas[index].address
                replicas[index] = start("serve", env=env, address=address)
            wait_until(lambda: all(replica.calls() > 200 for replica in replicas))
        finally:
            done.set()
    rotations, refusals = map(sum, zip(*(chain.result() for chain in chains), strict=True))
    print(f"{rotations} rotations; {refusals} calls were refused and made again")
    assert rotations > 1000


@pytest.mark.parametrize(
    ("method", "fields"),
    [
        ("Update", {"access_token": "t", "scopes": {"allow_empty": True}}),
        ("Delete", {"access_token_identifier": "t"}),
    ],
)
def test_retries_do_not_multiply_through_the_client_and_envoy(
    method, fields, start, upstream, envoy
):
    attempts = []
    env = authlete_env(upstream(lambda request: attempts.append(request) or (503, b"")))
    replicas = [start("serve", "--methods=Update,Delete", env=env) for _ in range(2)]
    config = (ROOT / "examples/service-config.json").read_text()
    with pytest.raises(grpc.RpcError, match="UNAVAILABLE"):
        connect(envoy(replicas), [("grpc.service_config", config)])(method, fields)
    assert len(attempts) == 3


def test_every_series_and_label_in_the_alerts_is_there_from_the_start(start, issue, tmp_path):
    (certificate, key), address = issue("localhost"), free_address()
    (tmp_path / "policy.toml").write_text("caller = []")
    files = f"--tls-cert={certificate}", f"--tls-key={key}", f"--policy={tmp_path}/policy.toml"
    server = start("serve", "--sandbox", f"--metrics-listen={address}", *files)
    wait_until(lambda: "listening" in server.log.read_text())
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    page = opener.open(f"http://{address}/metrics").read().decode()
    tested = re.findall("series: '(authlete.*?)'", (ROOT / "deploy/alerts.test.yaml").read_text())
    # Prometheus adds a server's own labels, and the store's id and the policy's hash are made up.
    tested = {re.sub(r'(\{(id|sha256)=").*', r"\1", series) for series in tested}
    assert [series for series in tested if f"\n{series}" not in page] == []

    rules = (ROOT / "deploy/alerts.yaml").read_text()
    for name, matchers in re.findall(r"(authlete_grpc_\w+)(\{.*?\})?", rules):
        assert any(series.startswith(name) for series in tested), name
        for label, values in re.findall(r'(\w+)[=!~]+"(.*?)"', matchers):
            for value in values.split("|"):
                assert re.search(rf'\n{name}\S*[{{,]{label}="{value}"', page), (name, value)
