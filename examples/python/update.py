"""Edits and rotates the sandbox's token. See docs/clients.md."""

import os
import sys
import uuid
from pathlib import Path
from typing import cast

import grpc
from authlete_grpc.v1.token_service_pb2 import (
    TokenGetRequest,
    TokenUpdateRequest,
    TokenUpdateResponse,
    WarningReason,
)
from authlete_grpc.v1.token_service_pb2_grpc import TokenServiceStub
from google.rpc.error_details_pb2 import ErrorInfo
from grpc_status import rpc_status

# Every rotation here has an idempotency key, so gRPC may retry any call by itself.
SERVICE_CONFIG = Path(__file__).parents[1] / "service-config-with-idempotency-keys.json"

# A caller that is known by its certificate must send no key.
KEY = os.environ.get("CALLER_KEY")
METADATA = (("authorization", f"Bearer {KEY}"),) if KEY else ()


def reason(error: grpc.RpcError) -> str:
    """The error's reason; an error that gRPC itself raised has only a code."""
    status = rpc_status.from_call(cast(grpc.Call, error))
    info = ErrorInfo()
    if status and any(detail.Unpack(info) for detail in status.details):
        return str(info.reason)
    return error.code().name


def connect(address: str) -> grpc.Channel:
    options = [("grpc.service_config", SERVICE_CONFIG.read_text())]
    if ca := os.environ.get("SERVER_CA"):
        credentials = grpc.ssl_channel_credentials(Path(ca).read_bytes())
        return grpc.secure_channel(address, credentials, options)
    return grpc.insecure_channel(address, options)


def update(stub: TokenServiceStub, request: TokenUpdateRequest) -> TokenUpdateResponse:
    token = stub.Update(request, metadata=METADATA)
    for warning in token.warnings:
        known = warning.reason in WarningReason.values()
        print("warning:", WarningReason.Name(warning.reason) if known else warning.message)
    return token


def main(address: str = "127.0.0.1:50051") -> None:
    value = "sandbox-token"
    look = TokenGetRequest(access_token=value)
    with connect(address) as channel:
        stub = TokenServiceStub(channel)
        for request in (
            TokenUpdateRequest(access_token=value, add_scopes=["read_profile"]),
            TokenUpdateRequest(access_token=value, remove_scopes=["read_profile"]),
        ):
            print("scopes:", *update(stub, request).scopes)
        # Keep the id, which finds the token if a rotation's outcome is unknown.
        print("id:", stub.Get(look, metadata=METADATA).token_id)

        rotation = TokenUpdateRequest(
            access_token=value, access_token_value_updated=True, idempotency_key=str(uuid.uuid4())
        )
        rotated = update(stub, rotation)
        print(f"new value: {len(rotated.access_token)} characters")
        again = update(stub, rotation)
        if again.replayed and again.access_token == rotated.access_token:
            print("repeated: the same value")

        try:
            stub.Get(look, metadata=METADATA)
        except grpc.RpcError as error:
            print(f"old value: {reason(error)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
