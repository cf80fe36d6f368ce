"""The processes of a benchmark: nginx as Authlete, and the contenders."""

import hashlib
import json
import os
import socket
import subprocess
import time
import urllib.request
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import trustme

import envoy_config
from tokens import EXPIRY, SIZES, TOKEN, locations

CONTENDER_CPU, LOAD_CPU = sorted(os.sched_getaffinity(0))[:2]
CALLER_KEY = "benchmark-key"
UPDATE_PATH = "/api/1000/auth/token/update"
# This metadata is passed on to nginx, whose `tokens` servers return it as the token's id.
REQUEST_ID = "x-request-id"
LARGE_REPLY_BYTES, LARGE_REPLY_SECONDS = 3_000_000, 2
# The reply agrees with the request, as a real one would, so that no call gets a warning.
REPLY = {
    "resultCode": "A135001",
    "resultMessage": "[A135001] Updated the access token successfully.",
    "action": "OK",
    "accessToken": TOKEN,
    "accessTokenExpiresAt": EXPIRY,
    "scopes": ["read_profile"],
    "properties": [{"key": "plan", "value": "gold", "hidden": False}],
    "tokenType": "Bearer",
}


@dataclass(frozen=True)
class Process:
    pid: int
    port: int
    tls: bool
    # By `time.perf_counter`.
    started: float

    def thread_seconds(self) -> list[float]:
        """The user and system time of each thread."""
        stats = Path(f"/proc/{self.pid}/task").glob("*/schedstat")
        return [int(stat.read_text().split()[0]) / 1e9 for stat in stats]

    def cpu_seconds(self) -> float:
        return sum(self.thread_seconds())

    def peak_mib(self) -> float:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 1024


@dataclass(frozen=True)
class Upstream:
    port: int
    tls: bool


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def pinned(cpu: int | None, command: list[str]) -> list[str]:
    cpus = f"{CONTENDER_CPU},{LOAD_CPU}" if cpu is None else str(cpu)
    return ["taskset", "--cpu-list", cpus, *command]


class Stage:
    """Starts processes on loopback, with their files in one folder."""

    def __init__(self, folder: Path, binary: Path, forwarder: Path) -> None:
        self.folder, self.binary, self.forwarder_binary = folder, binary, forwarder
        self.plain, self.http1, self.http2, self.slow_plain, self.slow_http2, self.unknown_token = (
            Upstream(free_port(), tls) for tls in (False, True, True, False, True, False)
        )
        self.large_http2 = Upstream(free_port(), tls=True)
        self.tokens = {size: Upstream(free_port(), tls=False) for size in SIZES}
        self.ca, self.cert, self.key = (folder / f"{name}.pem" for name in ("ca", "cert", "key"))
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.ca)
        identity = authority.issue_cert("127.0.0.1")
        identity.cert_chain_pems[0].write_to_path(self.cert)
        identity.private_key_pem.write_to_path(self.key)

    def log_of(self, port: int) -> Path:
        return self.folder / f"{port}.log"

    @contextmanager
    def run(
        self, command: list[str], port: int, env: dict[str, str], tls: bool = False
    ) -> Iterator[Process]:
        log = self.log_of(port)
        with log.open("w") as output:
            env = {"PATH": os.environ["PATH"], **env}
            started = time.perf_counter()
            child = subprocess.Popen(command, env=env, stdout=output, stderr=output)
        try:
            for _ in range(10_000):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.001)
            else:
                raise RuntimeError(f"{command} did not start: {log.read_text()}")
            yield Process(child.pid, port, tls, started)
        finally:
            child.terminate()
            child.wait(timeout=30)
            log.unlink()

    @contextmanager
    def nginx(self) -> Iterator[Process]:
        temp_paths = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        token_servers = "".join(
            f"server {{ listen 127.0.0.1:{upstream.port}; {locations(size)} }}"
            for size, upstream in self.tokens.items()
        )
        config = self.folder / "nginx.conf"
        config.write_text(f"""
            load_module /usr/lib/nginx/modules/ngx_http_echo_module.so;
            daemon off; master_process off; pid nginx.pid; worker_rlimit_nofile 8192;
            events {{ worker_connections 4096; }}
            http {{
              access_log off; default_type application/json; keepalive_requests 100000000;
              {" ".join(f"{name}_temp_path {name};" for name in temp_paths)}
              ssl_certificate {self.cert}; ssl_certificate_key {self.key};
              ssl_protocols TLSv1.3; http2_max_concurrent_streams 100;
              server {{
                listen 127.0.0.1:{self.plain.port}; listen 127.0.0.1:{self.http1.port} ssl;
                listen 127.0.0.1:{self.http2.port} ssl http2;
                location = {UPDATE_PATH} {{ return 200 '{json.dumps(REPLY)}'; }}
                location = /api/info {{ return 200 '{{}}'; }}
                location = /status {{ stub_status; }}
              }}
              server {{
                listen 127.0.0.1:{self.slow_plain.port} backlog=4096;
                listen 127.0.0.1:{self.slow_http2.port} backlog=4096 ssl http2;
                location = {UPDATE_PATH} {{ echo_sleep 0.05; echo '{json.dumps(REPLY)}'; }}
                location = /api/info {{ return 200 '{{}}'; }}
              }}
              server {{
                listen 127.0.0.1:{self.unknown_token.port};
                location / {{ return 200 '{{"action": "NOT_FOUND"}}'; }}
              }}
              server {{
                listen 127.0.0.1:{self.large_http2.port} ssl http2;
                location = {UPDATE_PATH} {{
                  echo_sleep {LARGE_REPLY_SECONDS};
                  echo -n '{{"action": "OK", "properties": [{{"key": "k", "value": "';
                  echo_duplicate {LARGE_REPLY_BYTES // 1000} {"v" * 1000}; echo '"}}]}}';
                }}
                location = /api/info {{ return 200 '{{}}'; }}
              }}
              {token_servers}
            }}""")
        command = ["nginx", "-p", str(self.folder), "-c", str(config), "-e", "stderr"]
        with self.run(pinned(LOAD_CPU, command), self.plain.port, {}) as process:
            yield process

    def nginx_counts(self) -> tuple[int, int]:
        """The connections and requests that nginx has taken, this one included."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{self.plain.port}/status", timeout=10) as page:
            connections, _, requests = page.read().splitlines()[2].split()
        return int(connections), int(requests)

    @contextmanager
    def redis(self, port: int | None = None) -> Iterator[Process]:
        port = port or free_port()
        command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
        with self.run(pinned(LOAD_CPU, command), port, {}) as process:
            yield process

    @contextmanager
    def ours(
        self,
        upstream: Upstream,
        cpu: int | None = CONTENDER_CPU,
        binary: Path | None = None,
        store: Process | None = None,
        flags: Sequence[str] = (),
    ) -> Iterator[Process]:
        """Default settings; before TLS, also TLS, a policy and metrics. The log goes to a file."""
        port = free_port()
        command = [str(binary or self.binary), "serve", "--listen", f"127.0.0.1:{port}", *flags]
        if upstream.tls:
            policy = self.folder / "policy.toml"
            policy.write_text(f"""
                [[caller]]
                name = "benchmark"
                key_sha256 = ["{hashlib.sha256(CALLER_KEY.encode()).hexdigest()}"]
                methods = ["Update"]
                changes = ["scopes", "properties", "expiry"]
                scopes = ["read_*"]
                max_lifetime = "24h"
            """)
            command += [f"--tls-cert={self.cert}", f"--tls-key={self.key}", f"--policy={policy}"]
            command += [f"--upstream-ca={self.ca}", f"--metrics-listen=127.0.0.1:{free_port()}"]
        env = self.environment(upstream, store)
        with self.run(pinned(cpu, command), port, env, upstream.tls) as process:
            yield process

    def environment(self, upstream: Upstream, store: Process | None = None) -> dict[str, str]:
        return {
            "AUTHLETE_BASE_URL": f"http{'s' * upstream.tls}://127.0.0.1:{upstream.port}",
            "AUTHLETE_GRPC_STORE_URL": f"redis://127.0.0.1:{store.port}" if store else "",
            "AUTHLETE_SERVICE_APIKEY": "1000",
            "AUTHLETE_SERVICE_ACCESSTOKEN": TOKEN,
        }

    @contextmanager
    def forwarder(self, upstream: Upstream) -> Iterator[Process]:
        port, url = free_port(), f"http{'s' * upstream.tls}://127.0.0.1:{upstream.port}"
        command = [str(self.forwarder_binary), f"127.0.0.1:{port}", url + UPDATE_PATH]
        command += [str(pem) for pem in (self.ca, self.cert, self.key) if upstream.tls]
        with self.run(pinned(CONTENDER_CPU, command), port, {}, upstream.tls) as process:
            yield process

    @contextmanager
    def envoy(self, upstream: Upstream, http2: bool = False) -> Iterator[Process]:
        port, path = free_port(), self.folder / f"envoy-{upstream.port}.json"
        pems = (self.ca, self.cert, self.key) if upstream.tls else None
        path.write_text(
            json.dumps(
                envoy_config.transcoder(port, upstream.port, self.folder / "api.pb", pems, http2)
            )
        )
        command = ["envoy", "-c", str(path), "--concurrency", "1", "--disable-hot-restart"]
        with self.run(
            pinned(CONTENDER_CPU, [*command, "-l", "error"]), port, {}, upstream.tls
        ) as process:
            if Path(f"/proc/{process.pid}/exe").resolve().name.startswith("python"):
                raise RuntimeError("the process to be measured is Envoy's launcher, not Envoy")
            yield process
