// Makes one call as a program with no generated types does, so nothing checks the request's shape.
// Usage: node proto_loader.cjs ADDRESS METHOD JSON, with the TypeScript example's packages on
// NODE_PATH. It prints the response, or the error and its details.

const { credentials, loadPackageDefinition } = require("@grpc/grpc-js");
const { loadSync } = require("@grpc/proto-loader");

/** JSON cannot say `undefined`, so null stands for it. */
function withUndefined(value) {
  if (value === null) return undefined;
  if (typeof value === "object") {
    for (const name of Object.keys(value)) value[name] = withUndefined(value[name]);
  }
  return value;
}

const [address, method, request] = process.argv.slice(2);
const options = { includeDirs: ["proto"], longs: String, enums: String };
const protos = loadSync("authlete/token/v1/token_service.proto", options);
const { TokenService } = loadPackageDefinition(protos).authlete.token.v1;
const client = new TokenService(address, credentials.createInsecure());
client[method](withUndefined(JSON.parse(request)), (error, response) => {
  if (error) {
    console.error(`${error.message}\n${error.metadata.get("grpc-status-details-bin")}`);
    process.exitCode = 1;
  } else {
    console.log(JSON.stringify(response));
  }
  client.close();
});
