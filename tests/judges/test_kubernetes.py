"""The manual's deployment, on a real Kubernetes control plane.

The cluster has no nodes, so its controllers create the pods and nothing runs them.
"""

import json
import secrets
import shutil
import ssl
import subprocess
import urllib.error
import urllib.parse
import urllib.request

import pytest
import yaml

from harness import ENV, ROOT, free_address, output_of, wait_until
from manual import PATH, blocks
from namespaces import on_own_host

PAGE = "docs/operations.md"
NAMESPACE = "tokens"
OLD_POLICY = f"""\
[[caller]]
name = "leaked"
key_sha256 = "{"ab" * 32}"
methods = ["Get"]
"""
NEW_POLICY = '# The caller "leaked" is gone.\ncaller = []\n'


class Cluster:
    """An operator's shell, in a folder that has the files which the manual's commands name."""

    def __init__(self, folder, kubeconfig):
        self.folder, self.kubeconfig = folder, kubeconfig
        # With HOME moved too, kubectl can neither find a developer's cluster nor write to ~/.kube.
        self.env = PATH | {"KUBECONFIG": str(kubeconfig), "HOME": str(folder)}

    def kubectl(self, *words):
        return output_of("kubectl", *words, env=self.env, cwd=self.folder)

    def get(self, *words):
        return json.loads(self.kubectl("get", *words, "--output=json"))

    def follow(self, part):
        """Runs the manual's block of commands that has `part`, and returns its warnings."""
        [block] = [block for block in blocks(PAGE, "sh") if part in block]
        command = ["bash", "-euo", "pipefail", "-c", f"docker() {{ :; }}\n{block}"]
        done = subprocess.run(
            command, env=ENV | self.env, cwd=self.folder, capture_output=True, text=True, timeout=90
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stderr

    def deploy(self):
        """Follows the manual's first deployment, and waits until all three pods are admitted."""
        assert self.follow("kubectl apply") == ""
        wait_until(lambda: len(self.get("pods")["items"]) == 3)


@pytest.fixture
def kubeconfig(spawn, issue, tmp_path):
    """Starts a control plane on loopback, and returns the path of its administrator's settings."""
    etcd, peers, api, manager = (free_address() for _ in range(4))
    certificate, key = issue("127.0.0.1")
    token, path = secrets.token_hex(), tmp_path / "kubeconfig"
    (tmp_path / "users.csv").write_text(f"{token},admin,admin,system:masters\n")
    server = {"server": f"https://{api}", "certificate-authority": f"{tmp_path}/ca.pem"}
    context = {"cluster": "local", "user": "admin", "namespace": NAMESPACE}
    settings = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "local", "cluster": server}],
        "users": [{"name": "admin", "user": {"token": token}}],
        "contexts": [{"name": "local", "context": context}],
        "current-context": "local",
    }
    path.write_text(yaml.safe_dump(settings))

    def serving(address):
        host, port = address.split(":")
        tls = [f"--tls-cert-file={certificate}", f"--tls-private-key-file={key}"]
        return [f"--bind-address={host}", f"--secure-port={port}", *tls]

    def is_ready():
        trust = ssl.create_default_context(cafile=tmp_path / "ca.pem")
        try:
            return fetch(f"https://{api}/readyz", trust) == b"ok"
        except urllib.error.HTTPError:
            return False

    etcd_flags = [
        f"--data-dir={tmp_path}/etcd",
        f"--listen-client-urls=http://{etcd}",
        f"--advertise-client-urls=http://{etcd}",
        f"--listen-peer-urls=http://{peers}",
        f"--initial-advertise-peer-urls=http://{peers}",
        f"--initial-cluster=default=http://{peers}",
    ]
    spawn(["etcd", *etcd_flags], etcd)
    api_flags = [
        f"--etcd-servers=http://{etcd}",
        f"--token-auth-file={tmp_path}/users.csv",
        "--authorization-mode=RBAC",
        f"--service-account-issuer=https://{api}",
        f"--service-account-key-file={key}",
        f"--service-account-signing-key-file={key}",
        "--service-cluster-ip-range=10.0.0.0/24",
        # The API server may advertise a loopback address only if it publishes no endpoints.
        "--advertise-address=127.0.0.1",
        "--endpoint-reconciler-type=none",
    ]
    spawn(["kube-apiserver", *serving(api), *api_flags], api)
    wait_until(is_ready)
    manager_flags = [
        f"--kubeconfig={path}",
        "--controllers=deployment,replicaset,statefulset,serviceaccount",
        "--leader-elect=false",
    ]
    spawn(["kube-controller-manager", *serving(manager), *manager_flags], manager)
    return path


@pytest.fixture
def cluster(kubeconfig, issue, tmp_path):
    """An empty namespace that enforces the `restricted` Pod Security level."""
    folder = tmp_path / "operator"
    shutil.copytree(ROOT / "deploy", folder / "deploy")
    certificate, key = issue("authlete-grpc")
    certificate.rename(folder / "server.crt")
    key.rename(folder / "server.key")
    (folder / "token.txt").write_text("sandbox")
    (folder / "policy.toml").write_text(OLD_POLICY)

    cluster = Cluster(folder, kubeconfig)
    cluster.kubectl("create", "namespace", NAMESPACE)
    # `enforce` judges only pods. `warn` also judges the templates, when they are applied.
    levels = [f"pod-security.kubernetes.io/{mode}=restricted" for mode in ("enforce", "warn")]
    cluster.kubectl("label", "namespace", NAMESPACE, *levels)
    wait_until(lambda: cluster.get("serviceaccounts")["items"])
    return cluster


def fetch(url, trust=None):
    handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=trust)
    with urllib.request.build_opener(*handlers).open(url, timeout=30) as reply:
        return reply.read()


def shown(part):
    """The manual's block of YAML that has `part`."""
    [block] = [block for block in blocks(PAGE, "yaml") if part in block]
    return yaml.safe_load(block)


def test_the_manuals_commands_give_the_pods_every_secret_and_file_that_they_name(cluster):
    cluster.deploy()
    stored = {
        (item["kind"], item["metadata"]["name"]): item["data"]
        for item in cluster.get("secrets,configmaps")["items"]
    }
    for pod in cluster.get("pods")["items"]:
        [container] = pod["spec"]["containers"]
        files = set()
        for mount in container["volumeMounts"]:
            [volume] = [entry for entry in pod["spec"]["volumes"] if entry["name"] == mount["name"]]
            if "secret" in volume:
                names = stored["Secret", volume["secret"]["secretName"]]
            elif "configMap" in volume:
                names = stored["ConfigMap", volume["configMap"]["name"]]
            else:
                continue
            files |= {f"{mount['mountPath']}/{name}" for name in names}
        for variable in container["env"]:
            if "valueFrom" in variable:
                source = variable["valueFrom"]["secretKeyRef"]
                assert source["key"] in stored["Secret", source["name"]]
            elif variable["value"].startswith("/"):
                assert variable["value"] in files

    ports = cluster.get("service/authlete-grpc")["spec"]["ports"]
    protocols = {port["targetPort"]: port["appProtocol"] for port in ports}
    assert protocols == {50051: "tls", 9090: "http"}


def test_a_changed_policy_survives_applying_the_manifests_again(cluster):
    cluster.deploy()
    policy = cluster.folder / "policy.toml"
    policy.unlink()
    cluster.follow("kubectl get configmap")
    assert policy.read_text() == OLD_POLICY
    policy.write_text(NEW_POLICY)
    cluster.follow("kubectl patch configmap")

    policy.write_text(OLD_POLICY)
    cluster.kubectl("apply", "--filename=deploy/kubernetes.yaml", "--warnings-as-errors")
    assert cluster.get("configmap/authlete-grpc-policy")["data"] == {"policy.toml": NEW_POLICY}
    # Neither the change nor the second apply restarts a server or the store.
    workloads = cluster.get("deployments,statefulsets")["items"]
    assert [workload["metadata"]["generation"] for workload in workloads] == [1, 1]


def test_the_namespace_refuses_the_pods_of_templates_that_break_the_level(cluster):
    manifests = cluster.folder / "deploy/kubernetes.yaml"
    manifests.write_text(manifests.read_text().replace("Escalation: false", "Escalation: true"))
    assert cluster.follow("kubectl apply").count('would violate PodSecurity "restricted') == 2

    def refused():
        events = cluster.get("events")["items"]
        refusals = [event for event in events if "violates PodSecurity" in event["message"]]
        return {event["involvedObject"]["kind"] for event in refusals}

    wait_until(lambda: refused() == {"ReplicaSet", "StatefulSet"})
    assert cluster.get("pods")["items"] == []


# The pods' metrics port is fixed, and a Prometheus on the developer's host would have it too.
@on_own_host
def test_prometheus_scrapes_each_server_under_the_job_name_that_the_alerts_need(fixture):
    cluster, spawn, folder = fixture("cluster"), fixture("spawn"), fixture("tmp_path")
    cluster.deploy()
    # Do a node's work: give each pod an address, and start the servers there.
    servers = set()
    for number, pod in enumerate(cluster.get("pods")["items"], start=2):
        name, host = pod["metadata"]["name"], f"127.0.0.{number}"
        status = json.dumps({"status": {"phase": "Running", "podIP": host}})
        cluster.kubectl("patch", "pod", name, "--subresource=status", f"--patch={status}")
        [container] = pod["spec"]["containers"]
        if container["name"] == "authlete-grpc":
            [flag] = [flag for flag in container["args"] if flag.startswith("--metrics-listen=")]
            fixture("start")("serve", "--sandbox", flag.replace("[::]", host))
            servers.add(name)

    config = shown("scrape_configs") | {"global": {"scrape_interval": "1s"}}
    [job] = config["scrape_configs"]
    job["kubernetes_sd_configs"][0]["kubeconfig_file"] = str(cluster.kubeconfig)
    (folder / "prometheus.yaml").write_text(yaml.safe_dump(config))
    address = free_address()
    flags = [f"--config.file={folder}/prometheus.yaml", f"--storage.tsdb.path={folder}/series"]
    prometheus = spawn(["prometheus", *flags, f"--web.listen-address={address}"], address)
    wait_until(lambda: "Server is ready" in prometheus.log.read_text())

    def ask(path):
        return json.loads(fetch(f"http://{address}/api/v1/{path}"))["data"]

    def series(query):
        found = ask(f"query?query={urllib.parse.quote(query)}")["result"]
        return [entry["metric"] for entry in found]

    wait_until(lambda: len(series("authlete_grpc_build_info")) == len(servers) == 2)
    targets = [target["labels"] for target in ask("targets")["activeTargets"]]
    assert sorted(target["pod"] for target in targets) == sorted(servers)
    # The alerts tell deployments apart by `namespace`, and servers by `instance` and `pod`.
    one_deployment = {"job": "authlete-grpc", "namespace": NAMESPACE}
    assert series("count without (instance, pod) (up == 1) == 2") == [one_deployment]
    [group] = yaml.safe_load((ROOT / "deploy/alerts.yaml").read_text())["groups"]
    [down] = [rule for rule in group["rules"] if rule["alert"] == "AuthleteGrpcDown"]
    assert series(down["expr"]) == []


def test_the_pod_monitor_selects_the_servers_metrics_port_and_names_the_job():
    monitor = shown("PodMonitor")["spec"]
    deployment, *_ = yaml.safe_load_all((ROOT / "deploy/kubernetes.yaml").read_text())
    template = deployment["spec"]["template"]
    labels, [container] = template["metadata"]["labels"], template["spec"]["containers"]
    assert monitor["selector"]["matchLabels"] == labels
    assert labels[monitor["jobLabel"]] == "authlete-grpc"
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    [endpoint] = monitor["podMetricsEndpoints"]
    assert f"--metrics-listen=[::]:{ports[endpoint['port']]}" in container["args"]
