// Edits and rotates the sandbox's token. See docs/clients.md.
package main

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"log"
	"os"
	"strings"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	tokenv1 "example.com/update/gen/authlete/token/v1"
)

type (
	request = tokenv1.TokenUpdateRequest
	token   = tokenv1.TokenUpdateResponse
)

// Every rotation here has an idempotency key, so gRPC may retry any call by itself.
const serviceConfig = "../service-config-with-idempotency-keys.json"

func callContext() context.Context {
	// A caller that is known by its certificate must send no key.
	if key := os.Getenv("CALLER_KEY"); key != "" {
		return metadata.AppendToOutgoingContext(context.Background(), "authorization", "Bearer "+key)
	}
	return context.Background()
}

func update(client tokenv1.TokenServiceClient, change *request) (*token, error) {
	updated, err := client.Update(callContext(), change)
	for _, warning := range updated.GetWarnings() {
		fmt.Println("warning:", warning.Reason)
	}
	return updated, err
}

// An error that gRPC itself raised has only a code. To look a reason up in
// tokenv1.ErrorReason_value, put ERROR_REASON_ before it.
func reason(err error) string {
	for _, detail := range status.Convert(err).Details() {
		if info, ok := detail.(*errdetails.ErrorInfo); ok {
			return info.Reason
		}
	}
	return status.Code(err).String()
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	address := "127.0.0.1:50051"
	if len(os.Args) > 1 {
		address = os.Args[1]
	}
	retries := grpc.WithDefaultServiceConfig(string(must(os.ReadFile(serviceConfig))))
	transport := grpc.WithInsecure()
	if ca := os.Getenv("SERVER_CA"); ca != "" {
		transport = grpc.WithTransportCredentials(must(credentials.NewClientTLSFromFile(ca, "")))
	}
	connection := must(grpc.Dial(address, transport, retries))
	defer connection.Close()
	client := tokenv1.NewTokenServiceClient(connection)

	// An optional field is a pointer, and nil leaves it unset.
	value := proto.String("sandbox-token")
	for _, edit := range []*request{
		{AccessToken: value, AddScopes: []string{"read_profile"}},
		{AccessToken: value, RemoveScopes: []string{"read_profile"}},
	} {
		fmt.Println("scopes:", strings.Join(must(update(client, edit)).Scopes, " "))
	}
	// Keep the id, which finds the token if a rotation's outcome is unknown.
	look := &tokenv1.TokenGetRequest{AccessToken: value}
	fmt.Println("id:", must(client.Get(callContext(), look)).TokenId)

	key := make([]byte, 16)
	must(rand.Read(key))
	rotation := &request{
		AccessToken:             value,
		AccessTokenValueUpdated: proto.Bool(true),
		IdempotencyKey:          hex.EncodeToString(key),
	}
	rotated := must(update(client, rotation))
	fmt.Printf("new value: %d characters\n", len(rotated.AccessToken))
	if again := must(update(client, rotation)); again.Replayed && again.AccessToken == rotated.AccessToken {
		fmt.Println("repeated: the same value")
	}

	if _, err := client.Get(callContext(), look); err != nil {
		fmt.Println("old value:", reason(err))
	}
}
