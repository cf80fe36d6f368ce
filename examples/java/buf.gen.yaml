version: v2
inputs:
  - directory: ../../proto
plugins:
  - protoc_builtin: java
    out: gen
  - local: protoc-gen-grpc-java
    out: gen
