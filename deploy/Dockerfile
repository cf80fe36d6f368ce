# From the repository's root: docker build --file deploy/Dockerfile --tag authlete-grpc:0.2.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /source/target/release/authlete-grpc /usr/local/bin/
USER 65532:65532
ENV AUTHLETE_GRPC_LISTEN=[::]:50051 AUTHLETE_GRPC_LOG_FORMAT=json
EXPOSE 50051
ENTRYPOINT ["authlete-grpc"]
CMD ["serve"]
