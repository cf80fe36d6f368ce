//! Reflection and health.

use http_body_util::{BodyExt, Full};
use prost::Message;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, ServerReflectionResponse, server_reflection_request::MessageRequest,
    server_reflection_response::MessageResponse,
};

use crate::support::{
    client::{Answer, SERVICE, framed},
    *,
};

#[tokio::test]
async fn both_reflection_versions_describe_the_service_health_and_error_details() {
    let server = Setup::sandbox().start().await;
    for version in ["v1", "v1alpha"] {
        for symbol in [
            SERVICE,
            "authlete.token.v1.ErrorReason",
            "grpc.health.v1.Health",
            "google.rpc.ErrorInfo",
        ] {
            let question = Some(MessageRequest::FileContainingSymbol(symbol.into()));
            let request =
                ServerReflectionRequest { host: String::new(), message_request: question };
            let path = format!("grpc.reflection.{version}.ServerReflection/ServerReflectionInfo");
            let response = server
                .open(&path, Full::new(framed(&request.encode_to_vec())).boxed())
                .await
                .unwrap();
            let answer = ServerReflectionResponse::decode(
                Answer::read(response).await.unwrap().message().unwrap(),
            );
            let answer = answer.unwrap().message_response;
            assert!(
                matches!(answer, Some(MessageResponse::FileDescriptorResponse(_))),
                "{version} {symbol}"
            );
        }
    }
}

#[tokio::test]
async fn health_knows_the_process_and_the_service() {
    let server = Setup::sandbox().start().await;
    for name in ["", SERVICE] {
        assert_eq!(server.health(name).await.unwrap(), ServingStatus::Serving);
    }
    assert_eq!(server.health("other").await.unwrap_err().code(), Code::NotFound);
}

#[tokio::test]
async fn an_unknown_method_is_unimplemented() {
    let server = Setup::sandbox().start().await;
    for method in ["Read", "update", "Update/"] {
        let answer = server.send(method, framed(&[])).await.unwrap();
        assert_eq!(answer.message().unwrap_err().code(), Code::Unimplemented);
        assert_has(answer.message().unwrap_err().message(), &format!("{SERVICE}/{method}"));
    }
}
