// Edits and rotates the sandbox's token. See docs/clients.md.

import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";

import { Metadata, type ServiceError, credentials, loadPackageDefinition, status } from "@grpc/grpc-js";
import { type MessageTypeDefinition, loadSync } from "@grpc/proto-loader";
import { getProtoPath } from "google-proto-files";

import type { TokenGetResponse__Output as StoredToken } from "./generated/authlete/token/v1/TokenGetResponse.ts";
import type { TokenUpdateRequest } from "./generated/authlete/token/v1/TokenUpdateRequest.ts";
import type { TokenUpdateResponse__Output as Token } from "./generated/authlete/token/v1/TokenUpdateResponse.ts";
import type { ProtoGrpcType } from "./generated/token_service.ts";

const protos = loadSync(
  ["authlete/token/v1/token_service.proto", "google/rpc/status.proto", "google/rpc/error_details.proto"],
  // As strings, 64-bit numbers keep all their digits.
  { includeDirs: ["../../proto", getProtoPath("..")], longs: String, enums: String, defaults: true },
);
const { TokenService } = (loadPackageDefinition(protos) as unknown as ProtoGrpcType).authlete.token.v1;
const ca = process.env.SERVER_CA;
const tls = ca ? credentials.createSsl(readFileSync(ca)) : credentials.createInsecure();
const client = new TokenService(process.argv[2] ?? "127.0.0.1:50051", tls, {
  // Every rotation here has an idempotency key, so gRPC may retry any call by itself.
  "grpc.service_config": readFileSync("../service-config-with-idempotency-keys.json", "utf8"),
});
const metadata = new Metadata();
// A caller that is known by its certificate must send no key.
if (process.env.CALLER_KEY) metadata.set("authorization", `Bearer ${process.env.CALLER_KEY}`);

function get(accessToken: string): Promise<StoredToken> {
  return new Promise((resolve, reject) => {
    client.get({ accessToken }, metadata, (error, token) => (error ? reject(error) : resolve(token!)));
  });
}

async function update(request: TokenUpdateRequest): Promise<Token> {
  const token = await new Promise<Token>((resolve, reject) => {
    client.update(request, metadata, (error, token) => (error ? reject(error) : resolve(token!)));
  });
  for (const warning of token.warnings) console.log(`warning: ${warning.reason}`);
  return token;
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

const accessToken = "sandbox-token";
for (const edit of [{ addScopes: ["read_profile"] }, { removeScopes: ["read_profile"] }]) {
  const token = await update({ accessToken, ...edit });
  console.log(`scopes: ${token.scopes.join(" ")}`);
}
// Keep the id, which finds the token if a rotation's outcome is unknown.
console.log(`id: ${(await get(accessToken)).tokenId}`);

const rotation = { accessToken, accessTokenValueUpdated: true, idempotencyKey: randomUUID() };
const rotated = await update(rotation);
console.log(`new value: ${rotated.accessToken.length} characters`);
const again = await update(rotation);
if (again.replayed && again.accessToken === rotated.accessToken) console.log("repeated: the same value");

await get(accessToken).catch((error: ServiceError) => {
  console.log(`old value: ${reason(error)}`);
});
client.close();
