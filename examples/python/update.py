"""Changes, clears and rotates the sandbox's token. See docs/clients.md."""

import os
import sys
from typing import cast

import grpc
from authlete.token.v1.token_service_pb2 import ScopeList, TokenUpdateRequest, TokenUpdateResponse
from authlete.token.v1.token_service_pb2_grpc import TokenServiceStub
from google.rpc.error_details_pb2 import ErrorInfo
from grpc_status import rpc_status


def reason(error: grpc.RpcError) -> str:
    """The error's reason; an error that gRPC itself raised has only a code."""
    status = rpc_status.from_call(cast(grpc.Call, error))
    info = ErrorInfo()
    if status and any(detail.Unpack(info) for detail in status.details):
        return str(info.reason)
    return error.code().name


def main(address: str = "127.0.0.1:50051") -> None:
    metadata = (("authorization", f"Bearer {os.environ.get('CALLER_KEY', 'none')}"),)
    with grpc.insecure_channel(address) as channel:
        stub = TokenServiceStub(channel)

        def update(request: TokenUpdateRequest) -> TokenUpdateResponse:
            return stub.Update(request, timeout=5, metadata=metadata)

        # An empty list removes every scope; leaving `scopes` out would keep them.
        for scopes in (ScopeList(values=["read_profile"]), ScopeList()):
            token = update(TokenUpdateRequest(access_token="sandbox-token", scopes=scopes))
            print(f"scopes: [{' '.join(token.scopes)}]")

        # By its refresh token, a token can be rotated again if the reply is lost.
        rotation = TokenUpdateRequest(
            refresh_token="sandbox-refresh-token", access_token_value_updated=True
        )
        print(f"new value: {len(update(rotation).access_token)} characters")

        try:
            update(TokenUpdateRequest(access_token="sandbox-token"))
        except grpc.RpcError as error:
            print(f"old value: {reason(error)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
