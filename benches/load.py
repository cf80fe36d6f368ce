"""Sends calls with h2load, and proves that each one succeeded."""

import json
import re
import subprocess
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import grpc
from google.api import annotations_pb2
from google.protobuf import descriptor_pb2, json_format, message_factory
from grpc_tools import protoc

from stage import CALLER_KEY, LOAD_CPU, UPDATE_PATH, Process, Stage, pinned
from tokens import EXPIRY, TOKEN

METHOD = "/authlete.token.v1.TokenService/Update"
PROTOS = Path(__file__).parent.parent / "proto"
GRPC_PREFIX_BYTES = 5

# How many of nginx's requests in a round may be those that keep connections warm.
MAX_WARM_UPS = 16


@dataclass(frozen=True)
class Result:
    cpu_micros_per_call: float
    peak_mib: float
    calls_per_second: float
    busy_share: float
    upstream_connections: int
    latencies_micros: list[int]


class Load:
    def __init__(self, stage: Stage) -> None:
        """Compiles the protos, and leaves Envoy a copy with an HTTP rule on Update."""
        self.stage = stage
        self.descriptors = path = stage.folder / "api.pb"
        includes = [
            PROTOS,
            files("grpc_tools") / "_proto",
            Path(annotations_pb2.__file__).parents[2],
        ]
        protos = ["google/api/annotations.proto", "authlete/token/v1/token_service.proto"]
        flags = [*(f"-I{folder}" for folder in includes), "--include_imports", f"-o{path}"]
        if protoc.main(["protoc", *flags, *protos]) != 0:
            raise RuntimeError("the protos do not compile")
        descriptors = descriptor_pb2.FileDescriptorSet.FromString(path.read_bytes())
        self.messages = message_factory.GetMessages(descriptors.file)
        rule = descriptors.file[-1].service[0].method[0].options.Extensions[annotations_pb2.http]
        rule.post, rule.body = UPDATE_PATH, "*"
        descriptors.file[-1].dependency.append(protos[0])
        path.write_bytes(descriptors.SerializeToString())

    def request(self, size: int = 0) -> bytes:
        """An Update with a scope, a property and an expiry, padded to about `size` bytes."""
        fields = {
            "accessToken": TOKEN,
            "accessTokenExpiresAt": EXPIRY,
            "scopes": {"values": ["read_profile"]},
            "properties": {"values": [{"key": "plan", "value": "gold"}]},
        }
        if size:
            # The fixed reply leaves these out, so they contradict nothing.
            fields["authorizationDetails"] = {"elements": [{"type": "x" * (size - 92)}]}
        message = self.messages["authlete.token.v1.TokenUpdateRequest"]()
        return json_format.ParseDict(fields, message).SerializeToString()

    def measure(
        self, process: Process, calls: int, shape: tuple[int, int], size: int = 0
    ) -> Result:
        """`shape` is the connections, and the streams on each.

        h2load sees only HTTP statuses, and a gRPC error is a 200 too. But an error has no
        message, so the bytes received must be exactly `calls` checked responses.
        """
        request, tls = self.request(size), process.tls
        body = b"\0" + len(request).to_bytes(4, "big") + request
        headers = ["content-type: application/grpc", "te: trailers"]
        headers += [f"authorization: Bearer {CALLER_KEY}"] if tls else []
        flags = [f"-c{shape[0]}", f"-m{shape[1]}", *(f"-H{header}" for header in headers)]
        url = f"{'https' if tls else 'http'}://127.0.0.1:{process.port}{METHOD}"

        counts, cpu = self.stage.nginx_counts(), process.cpu_seconds()
        report, latencies = self.h2load(url, calls, body, flags)
        cpu = process.cpu_seconds() - cpu
        connections, requests = (
            after - before - 1
            for before, after in zip(counts, self.stage.nginx_counts(), strict=True)
        )
        received = int(find(r"\((\d+)\) data", report))
        response_bytes = GRPC_PREFIX_BYTES + self.checked_response_size(process, request)
        if received != calls * response_bytes or not calls <= requests <= calls + MAX_WARM_UPS:
            raise RuntimeError(f"not every call succeeded; nginx took {requests}:\n{report}")
        rate = float(find(r"([\d.]+) req/s", report))
        return Result(
            cpu / calls * 1e6, process.peak_mib(), rate, cpu * rate / calls, connections, latencies
        )

    def direct_latencies(self, calls: int) -> list[int]:
        """The latencies of nginx itself, one call at a time."""
        url = f"http://127.0.0.1:{self.stage.plain.port}{UPDATE_PATH}"
        return self.h2load(url, calls, json.dumps({"accessToken": TOKEN}).encode(), ["--h1"])[1]

    def channel(self, process: Process) -> grpc.Channel:
        target, options = f"127.0.0.1:{process.port}", [("grpc.enable_http_proxy", 0)]
        roots = grpc.ssl_channel_credentials(self.stage.ca.read_bytes())
        if process.tls:
            return grpc.secure_channel(target, roots, options)
        return grpc.insecure_channel(target, options)

    def checked_response_size(self, process: Process, request: bytes) -> int:
        with self.channel(process) as channel:
            call: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(METHOD)
            response = call(
                request, timeout=10, metadata=(("authorization", f"Bearer {CALLER_KEY}"),)
            )
        message = self.messages["authlete.token.v1.TokenUpdateResponse"].FromString(response)
        fields = json_format.MessageToDict(message)
        if fields.get("accessToken") != TOKEN or "warnings" in fields:
            raise RuntimeError(f"a wrong response: {message}")
        return len(response)

    def h2load(self, url: str, calls: int, body: bytes, flags: list[str]) -> tuple[str, list[int]]:
        body_file, log = self.stage.folder / "body", self.stage.folder / "h2load.log"
        body_file.write_bytes(body)
        command = ["h2load", f"-n{calls}", f"-d{body_file}", f"--log-file={log}", *flags, url]
        report = subprocess.check_output(pinned(LOAD_CPU, command), text=True, timeout=300)
        latencies = [int(line.split()[2]) for line in log.read_text().splitlines()]
        log.unlink()
        if int(find(r"(\d+) 2xx", report)) != calls:
            raise RuntimeError(f"not every request got a 2xx:\n{report}")
        return report, latencies


def find(pattern: str, report: str) -> str:
    match = re.search(pattern, report)
    if not match:
        raise RuntimeError(f"h2load's report has no {pattern}:\n{report}")
    return match[1]
