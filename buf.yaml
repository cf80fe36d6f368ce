version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
    - COMMENTS
  ignore_only:
    # The messages have Authlete's names: TokenUpdateRequest, not UpdateRequest.
    RPC_REQUEST_STANDARD_NAME:
      - proto/authlete/token/v1/token_service.proto
    RPC_RESPONSE_STANDARD_NAME:
      - proto/authlete/token/v1/token_service.proto
breaking:
  use:
    - FILE
