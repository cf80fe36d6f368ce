version: v2
inputs:
  - directory: proto
managed:
  enabled: true
  disable:
    - file_option: java_package
  override:
    # Your Go module's path, and the folder below.
    - file_option: go_package_prefix
      value: your.module/gen/go
plugins:
  - local: protoc-gen-go
    out: gen/go
    opt: paths=source_relative
  - local: protoc-gen-go-grpc
    out: gen/go
    opt: paths=source_relative
  - protoc_builtin: java
    out: gen/java
  - local: protoc-gen-grpc-java
    out: gen/java
