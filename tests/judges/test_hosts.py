"""The server on unusual hosts, each of which is a network namespace with only loopback."""

import re
import socket
import struct
import threading
from pathlib import Path

import yaml

from harness import BUILD, ROOT, authlete_env, output_of, wait_until
from namespaces import on_own_host

LOOK = {"accessToken": "sandbox-token"}


def shipped_addresses():
    """The listening flags of the image and of the manifests."""
    [listen] = re.findall(r"GRPC_LISTEN=(\S+)", (ROOT / "deploy/Dockerfile").read_text())
    deployment, *_ = yaml.safe_load_all((ROOT / "deploy/kubernetes.yaml").read_text())
    flags = deployment["spec"]["template"]["spec"]["containers"][0]["args"]
    return [f"--listen={listen}", *(flag for flag in flags if "-listen=" in flag)]


def serve_as_shipped(spawn, hosts, env=None):
    command = [BUILD / "authlete-grpc", "serve", "--sandbox", "--allow-unauthenticated"]
    server = spawn([*command, *shipped_addresses()], "127.0.0.1:9090", env)
    for host in hosts:
        server.address = f"{host}:50052"
        assert "SERVING" in server.grpcurl("grpc.health.v1.Health/Check").stdout
        socket.create_connection((host.strip("[]"), 9090)).close()
        server.address = f"{host}:50051"
        assert server.call("Get", LOOK)["scopes"] == ["openid"]
    server.stop()
    assert re.findall(r'peer="(.*):\d+"', server.log.read_text()) == hosts


@on_own_host
def test_the_shipped_addresses_answer_on_both_families_whatever_the_default(fixture):
    Path("/proc/sys/net/ipv6/bindv6only").write_text("1")
    serve_as_shipped(fixture("spawn"), ["127.0.0.1", "[::1]"])


@on_own_host
def test_the_shipped_addresses_work_on_a_kernel_without_ipv6(fixture):
    source, library = fixture("tmp_path") / "no_ipv6.c", fixture("tmp_path") / "no_ipv6.so"
    source.write_text("""
        #include <errno.h>
        #include <sys/socket.h>
        #include <sys/syscall.h>
        #include <unistd.h>
        int socket(int family, int type, int protocol) {
            if (family != AF_INET6) return syscall(SYS_socket, family, type, protocol);
            errno = EAFNOSUPPORT;
            return -1;
        }
    """)
    output_of("cc", "-shared", "-fPIC", "-Wall", "-Werror", "-o", library, source)
    serve_as_shipped(fixture("spawn"), ["127.0.0.1"], {"LD_PRELOAD": str(library)})


def answer_with_loopback(server):
    """Answers each DNS query for an IPv4 address with 127.0.0.1, and any other with nothing."""
    while True:
        query, client = server.recvfrom(512)
        question = query[12 : query.index(0, 12) + 5]
        is_ipv4 = question[-4:-2] == b"\0\1"
        record = struct.pack("!HHHIH4B", 0xC00C, 1, 1, 0, 4, 127, 0, 0, 1) if is_ipv4 else b""
        header = query[:2] + struct.pack("!5H", 0x8180, 1, is_ipv4, 0, 0)
        server.sendto(header + question + record, client)


@on_own_host
def test_calls_succeed_while_the_first_name_server_is_silent(fixture):
    start, upstream, folder = fixture("start"), fixture("upstream"), fixture("tmp_path")
    (folder / "resolv.conf").write_text("nameserver 127.0.0.2\nnameserver 127.0.0.3\n")
    output_of("mount", "--bind", folder / "resolv.conf", "/etc/resolv.conf")
    silent, working = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(2))
    silent.bind(("127.0.0.2", 53))
    working.bind(("127.0.0.3", 53))
    threading.Thread(target=answer_with_loopback, args=[working], daemon=True).start()

    def by_name(address):
        return address.replace("127.0.0.1", "slow.test")

    sandbox, spans = start("sandbox").address, []
    collector = upstream(lambda request: spans.append(request) or (200, b""))
    env = authlete_env(by_name(sandbox)) | {
        "AUTHLETE_GRPC_STORE_URL": f"redis://{by_name(fixture('redis')())}",
        "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://{by_name(collector)}",
        "OTEL_BSP_SCHEDULE_DELAY": "100",
    }
    flags = ["--allow-insecure-upstream", "--max-attempts=1", "--timeout=30s"]
    server = start("serve", *flags, env=env)
    assert server.call("Get", LOOK)["scopes"] == ["openid"]
    assert server.call("Update", LOOK | {"addScopes": ["email"]})["scopes"] == ["openid", "email"]
    wait_until(lambda: spans)
    assert "WARN" not in server.log.read_text()

    proxied = authlete_env("authlete.test") | {"HTTP_PROXY": f"http://{by_name(sandbox)}"}
    assert start("serve", *flags, env=proxied).call("Get", LOOK)["tokenId"] == "sandbox-token-id"
