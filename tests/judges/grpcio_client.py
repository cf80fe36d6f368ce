"""A grpcio client with no generated code."""

import subprocess

import grpc
from google.protobuf import descriptor_pb2, message_factory
from google.rpc.error_details_pb2 import ErrorInfo
from grpc_status import rpc_status

from harness import ROOT, SERVICE

DESCRIPTORS = subprocess.check_output(["buf", "build", "--output", "-"], cwd=ROOT)
MESSAGES = message_factory.GetMessages(
    descriptor_pb2.FileDescriptorSet.FromString(DESCRIPTORS).file
)


def connect(target, options=(), compression=None, credentials=None):
    options = [("grpc.enable_http_proxy", 0), *options]
    if credentials:
        channel = grpc.secure_channel(target, credentials, options, compression)
    else:
        channel = grpc.insecure_channel(target, options, compression)

    def call(method, fields, timeout=30, metadata=None):
        request, response = (
            MESSAGES[f"authlete.token.v1.Token{method}{half}"] for half in ("Request", "Response")
        )
        stub = channel.unary_unary(f"/{SERVICE}/{method}")
        return response.FromString(stub(request(**fields).SerializeToString(), timeout, metadata))

    return call


def reason(error):
    info = ErrorInfo()
    assert any(detail.Unpack(info) for detail in rpc_status.from_call(error).details)
    return info.reason
