import authlete.token.v1.TokenGetRequest;
import authlete.token.v1.TokenServiceGrpc;
import authlete.token.v1.TokenUpdateRequest;
import authlete.token.v1.TokenUpdateResponse;
import authlete.token.v1.Warning;
import com.google.gson.Gson;
import com.google.gson.reflect.TypeToken;
import com.google.protobuf.Any;
import com.google.protobuf.InvalidProtocolBufferException;
import com.google.rpc.ErrorInfo;
import io.grpc.ChannelCredentials;
import io.grpc.Grpc;
import io.grpc.InsecureChannelCredentials;
import io.grpc.ManagedChannel;
import io.grpc.Metadata;
import io.grpc.StatusRuntimeException;
import io.grpc.TlsChannelCredentials;
import io.grpc.protobuf.StatusProto;
import io.grpc.stub.MetadataUtils;
import java.io.File;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import java.util.Map;
import java.util.UUID;

/** Edits and rotates the sandbox's token. See docs/clients.md. */
public final class Update {
  // Every rotation here has an idempotency key, so gRPC may retry any call by itself.
  private static final Path SERVICE_CONFIG =
      Path.of("../service-config-with-idempotency-keys.json");

  private final TokenServiceGrpc.TokenServiceBlockingStub stub;

  private Update(ManagedChannel channel, String key) {
    Metadata metadata = new Metadata();
    // A caller that is known by its certificate must send no key.
    if (key != null && !key.isEmpty()) {
      metadata.put(
          Metadata.Key.of("authorization", Metadata.ASCII_STRING_MARSHALLER), "Bearer " + key);
    }
    stub =
        TokenServiceGrpc.newBlockingStub(channel)
            .withInterceptors(MetadataUtils.newAttachHeadersInterceptor(metadata));
  }

  private TokenUpdateResponse update(TokenUpdateRequest request) {
    TokenUpdateResponse token = stub.update(request);
    for (Warning warning : token.getWarningsList()) {
      System.out.println("warning: " + warning.getReason());
    }
    return token;
  }

  /** The error's reason; an error that gRPC itself raised has only a code. */
  private static String reason(StatusRuntimeException error) throws InvalidProtocolBufferException {
    com.google.rpc.Status status = StatusProto.fromThrowable(error);
    for (Any detail : status == null ? List.<Any>of() : status.getDetailsList()) {
      if (detail.is(ErrorInfo.class)) {
        return detail.unpack(ErrorInfo.class).getReason();
      }
    }
    return error.getStatus().getCode().name();
  }

  private static TokenUpdateRequest.Builder token() {
    return TokenUpdateRequest.newBuilder().setAccessToken("sandbox-token");
  }

  private void run() throws InvalidProtocolBufferException {
    for (TokenUpdateRequest.Builder edit :
        List.of(token().addAddScopes("read_profile"), token().addRemoveScopes("read_profile"))) {
      System.out.println("scopes: " + String.join(" ", update(edit.build()).getScopesList()));
    }
    // Keep the id, which finds the token if a rotation's outcome is unknown.
    TokenGetRequest look = TokenGetRequest.newBuilder().setAccessToken("sandbox-token").build();
    System.out.println("id: " + stub.get(look).getTokenId());

    String key = UUID.randomUUID().toString();
    TokenUpdateRequest rotation =
        token().setAccessTokenValueUpdated(true).setIdempotencyKey(key).build();
    String value = update(rotation).getAccessToken();
    System.out.println("new value: " + value.length() + " characters");
    TokenUpdateResponse again = update(rotation);
    if (again.getReplayed() && again.getAccessToken().equals(value)) {
      System.out.println("repeated: the same value");
    }

    try {
      stub.get(look);
    } catch (StatusRuntimeException error) {
      System.out.println("old value: " + reason(error));
    }
  }

  /** Takes the server's address as its argument. */
  public static void main(String[] arguments) throws IOException {
    String address = arguments.length > 0 ? arguments[0] : "127.0.0.1:50051";
    Map<String, ?> config =
        new Gson()
            .fromJson(
                Files.readString(SERVICE_CONFIG), new TypeToken<Map<String, ?>>() {}.getType());
    String ca = System.getenv("SERVER_CA");
    ChannelCredentials credentials =
        ca == null || ca.isEmpty()
            ? InsecureChannelCredentials.create()
            : TlsChannelCredentials.newBuilder().trustManager(new File(ca)).build();
    ManagedChannel channel =
        Grpc.newChannelBuilder(address, credentials)
            .defaultServiceConfig(config)
            .enableRetry()
            .build();
    try {
      new Update(channel, System.getenv("CALLER_KEY")).run();
    } finally {
      channel.shutdownNow();
    }
  }
}
