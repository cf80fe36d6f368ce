// Changes, clears and rotates the sandbox's token. See docs/clients.md.

import { Metadata, type ServiceError, credentials, loadPackageDefinition, status } from "@grpc/grpc-js";
import { type MessageTypeDefinition, loadSync } from "@grpc/proto-loader";
import { getProtoPath } from "google-proto-files";

import type { TokenUpdateRequest } from "./generated/authlete/token/v1/TokenUpdateRequest";
import type { TokenUpdateResponse__Output as Token } from "./generated/authlete/token/v1/TokenUpdateResponse";
import type { ProtoGrpcType } from "./generated/token_service";

const protos = loadSync(
  ["authlete/token/v1/token_service.proto", "google/rpc/status.proto", "google/rpc/error_details.proto"],
  // As strings, 64-bit numbers keep all their digits.
  { includeDirs: ["../../proto", getProtoPath("..")], longs: String, enums: String, defaults: true },
);
const { TokenService } = (loadPackageDefinition(protos) as unknown as ProtoGrpcType).authlete.token.v1;
const client = new TokenService(process.argv[2] ?? "127.0.0.1:50051", credentials.createInsecure());

function update(request: TokenUpdateRequest): Promise<Token> {
  const metadata = new Metadata();
  metadata.set("authorization", `Bearer ${process.env.CALLER_KEY ?? "none"}`);
  return new Promise((resolve, reject) => {
    client.update(request, metadata, { deadline: Date.now() + 5000 }, (error, token) =>
      error ? reject(error) : resolve(token!),
    );
  });
}

function decode<T>(name: string, bytes: Buffer): T {
  return (protos[name] as MessageTypeDefinition<object, object>).deserialize(bytes) as T;
}

/** The error's reason; an error that gRPC itself raised has only a code. */
function reason(error: ServiceError): string {
  type Status = { details: { type_url: string; value: Buffer }[] };
  const info = error.metadata
    .get("grpc-status-details-bin")
    .flatMap((bytes) => decode<Status>("google.rpc.Status", bytes as Buffer).details)
    .find((detail) => detail.type_url.endsWith("/google.rpc.ErrorInfo"));
  return info ? decode<{ reason: string }>("google.rpc.ErrorInfo", info.value).reason : status[error.code];
}

// An empty list removes every scope; leaving `scopes` out would keep them.
for (const values of [["read_profile"], []]) {
  const token = await update({ accessToken: "sandbox-token", scopes: { values } });
  console.log(`scopes: [${token.scopes.join(" ")}]`);
}

// By its refresh token, a token can be rotated again if the reply is lost.
const rotated = await update({ refreshToken: "sandbox-refresh-token", accessTokenValueUpdated: true });
console.log(`new value: ${rotated.accessToken.length} characters`);

await update({ accessToken: "sandbox-token" }).catch((error: ServiceError) => {
  console.log(`old value: ${reason(error)}`);
});
client.close();
