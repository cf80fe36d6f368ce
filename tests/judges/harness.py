"""Runs the server and grpcurl on loopback."""

import http.client
import json
import os
import socket
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
BUILD = ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "debug"
GRPCURL = os.environ.get("GRPCURL", "grpcurl")
SERVICE = "authlete.token.v1.TokenService"
ALL_METHODS = "--methods=Update,Get,List,Revoke,Delete,Create"

# Child processes get only these variables, so the developer's own Authlete and proxy settings
# cannot affect a test.
ENV = {name: os.environ[name] for name in ("PATH", "HOME")}


def free_address():
    """Returns an address that nothing listens on, and keeps its port reserved for a minute."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = probe.getsockname()
        # The end that closes first stays in TIME_WAIT for a minute. That reserves the port, except
        # for a server that names it and sets SO_REUSEADDR.
        with socket.create_connection(address):
            probe.accept()[0].close()
    return f"127.0.0.1:{address[1]}"


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def is_listening(address):
    host, port = address.split(":")
    with socket.socket() as probe:
        return probe.connect_ex((host, int(port))) == 0


def authlete_env(address, version="V3"):
    """Returns the variables that point the server at a sandbox or mock Authlete at `address`."""
    secret = "ACCESSTOKEN" if version == "V3" else "APISECRET"
    return {
        "AUTHLETE_BASE_URL": f"http://{address}",
        "AUTHLETE_SERVICE_APIKEY": "1000",
        f"AUTHLETE_SERVICE_{secret}": "sandbox",
    }


def forward(request, address):
    """Forwards a request that `upstream` received to `address`. Returns the status and body."""
    connection = http.client.HTTPConnection(address)
    connection.request(request.command, request.path, request.body, dict(request.headers))
    reply = connection.getresponse()
    return reply.status, reply.read()


def output_of(*command, env=None, cwd=ROOT):
    done = subprocess.run(
        command, env=ENV | (env or {}), cwd=cwd, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Process:
    """A child process that listens on `address` and writes its output to a file."""

    def __init__(self, command, address, env, log):
        self.address, self.log = address, log
        with log.open("w") as output:
            self.child = subprocess.Popen(command, env=ENV | env, stdout=output, stderr=output)
        wait_until(lambda: self.child.poll() is not None or is_listening(address))
        assert self.child.poll() is None, log.read_text()

    def stop(self):
        self.child.terminate()
        return self.child.wait(timeout=60)

    def calls(self):
        """Counts the audit lines that the process has written."""
        return self.log.read_text().count("audit: call")

    def grpcurl(self, *words, flags=("-plaintext",)):
        command = [GRPCURL, *flags, self.address, *words]
        return subprocess.run(command, env=ENV, capture_output=True, text=True, timeout=60)

    def try_call(self, method, request, flags=("-plaintext",)):
        return self.grpcurl(f"{SERVICE}/{method}", flags=[*flags, "-d", json.dumps(request)])

    def call(self, method, request, flags=("-plaintext",)):
        done = self.try_call(method, request, flags)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)
