import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import trustme

from harness import BUILD, ROOT, Process, free_address


class Server(ThreadingHTTPServer):
    request_queue_size = 256


@pytest.fixture
def spawn(tmp_path):
    """Starts a command that listens on an address, and kills it after the test."""
    processes = []

    def spawn(command, address, env=None):
        processes.append(Process(command, address, env or {}, tmp_path / f"{len(processes)}.log"))
        return processes[-1]

    yield spawn
    for process in processes:
        process.child.kill()
        process.child.wait()


@pytest.fixture
def start(spawn):
    """Starts authlete-grpc."""

    def start(*arguments, env=None, address=None, binary=BUILD / "authlete-grpc"):
        address = address or free_address()
        return spawn([binary, *arguments, "--listen", address], address, env)

    return start


@pytest.fixture
def envoy(spawn, tmp_path):
    """Starts deploy/envoy.yaml in front of two replicas, and returns its address."""

    def envoy(replicas):
        front, path = free_address(), tmp_path / "envoy.yaml"
        addresses = [front, *(replica.address for replica in replicas)]
        ports = dict(zip(("50051", "50061", "50062"), addresses, strict=True))
        words = (ROOT / "deploy/envoy.yaml").read_text().split(" ")
        path.write_text(
            " ".join(ports.get(word, word).removeprefix("127.0.0.1:") for word in words)
        )
        return spawn(["envoy", "-c", path, "--disable-hot-restart", "-l", "error"], front).address

    return envoy


@pytest.fixture
def redis(spawn, tmp_path):
    """Starts a Redis, and returns its address."""

    def redis(*options):
        address = free_address()
        host, port = address.split(":")
        own = ["--bind", host, "--port", port, "--dir", tmp_path]
        return spawn(["redis-server", *own, *options], address).address

    return redis


@pytest.fixture
def upstream():
    """Serves `answer(request) -> (status, body)` over HTTP, and returns the address."""
    servers = []

    def upstream(answer, tls=None):
        class Handler(BaseHTTPRequestHandler):
            def respond(self):
                self.body = self.rfile.read(int(self.headers.get("content-length", 0)))
                status, body = answer(self)
                self.send_response(status)
                self.end_headers()
                self.wfile.write(body)

            do_GET = do_POST = do_DELETE = respond

        servers.append(Server(("127.0.0.1", 0), Handler))
        if tls:
            servers[-1].socket = tls.wrap_socket(servers[-1].socket, server_side=True)
        threading.Thread(target=servers[-1].serve_forever, daemon=True).start()
        return f"127.0.0.1:{servers[-1].server_port}"

    yield upstream
    for server in servers:
        server.shutdown()


@pytest.fixture
def issue(tmp_path):
    """Issues a certificate, and returns its path and its private key's. The CA is in ca.pem."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")

    def issue(name):
        identity = authority.issue_cert(name)
        certificate, key = tmp_path / f"{name}.crt", tmp_path / f"{name}.key"
        identity.cert_chain_pems[0].write_to_path(certificate)
        identity.private_key_pem.write_to_path(key)
        return certificate, key

    return issue
