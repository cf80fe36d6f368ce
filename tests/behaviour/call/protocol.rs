//! Variations in how clients send unary gRPC calls, and non-gRPC requests.

use http_body_util::{BodyExt, Full};
use serde_json::json;

use crate::support::{
    client::{Answer, SERVICE, compressed, encode, framed},
    *,
};

#[tokio::test]
async fn gzip_is_accepted_and_the_answer_is_not_compressed() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let client = server.header("grpc-encoding", "gzip").header("grpc-accept-encoding", "gzip");
    let plain = encode("Update", update());
    for body in [compressed(&plain, 6), plain] {
        let answer = client.send("Update", body).await.unwrap();
        assert_eq!((answer.body[0], answer.metadata.get("grpc-encoding")), (0, None));
        assert_eq!(upstream.last().body, r#"{"accessToken":"the-token","scopes":["email"]}"#);
    }
    assert_eq!(upstream.count(), 2);

    let probe = Full::new(compressed(&framed(&[]), 6)).boxed();
    let health = client.open("grpc.health.v1.Health/Check", probe).await.unwrap();
    Answer::read(health).await.unwrap().message().unwrap();
}

#[tokio::test]
async fn the_size_limit_counts_the_inflated_message() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let send = async |bytes: usize, level| {
        let frame = encode("Update", json!({"accessToken": "t".repeat(bytes - 4)}));
        let client = server.header("grpc-encoding", "gzip");
        client.send("Update", compressed(&frame, level)).await.unwrap().decode("Update")
    };
    for level in [0, 6] {
        send(256 * 1024, level).await.unwrap();
        assert_error(send(256 * 1024 + 1, level).await, Code::OutOfRange, "REQUEST_TOO_LARGE");
    }
    assert_error(send(8_000_000, 6).await, Code::OutOfRange, "REQUEST_TOO_LARGE");
    assert_eq!(upstream.count(), 2);
    assert_eq!(server.audit(4).await["reason"], "REQUEST_TOO_LARGE");
}

#[tokio::test]
async fn broken_or_unannounced_gzip_is_the_callers_mistake() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let whole = compressed(&encode("Update", rotation()), 6);
    let mut broken = whole.to_vec();
    *broken.last_mut().unwrap() ^= 1;
    let dry_run = compressed(&encode("Update", json!({"validateOnly": true})), 6);
    let mut two_members = framed(&[&whole[5..], &dry_run[5..]].concat()).to_vec();
    two_members[0] = 1;
    let announced = server.header("grpc-encoding", "gzip");
    for (client, body, cause) in [
        (&announced, broken.into(), "gzip data is broken"),
        (&announced, two_members.into(), "more data follows"),
        (&server, whole, "marked as compressed"),
    ] {
        let result = client.send("Update", body).await.unwrap().decode("Update");
        assert_has(assert_error(result, Code::InvalidArgument, "INVALID_REQUEST").message(), cause);
    }
    let other = server.header("grpc-encoding", "snappy").send("Update", framed(&[])).await;
    assert_eq!(other.unwrap().metadata["grpc-accept-encoding"], "gzip,identity");
    assert_eq!(upstream.count(), 0);
}

#[tokio::test]
async fn only_a_post_of_grpc_is_acted_on() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let cases = [
        ("GET", Some("application/grpc"), 405),
        ("PUT", Some("application/grpc"), 405),
        ("POST", None, 415),
        ("POST", Some("text/plain"), 415),
        ("POST", Some("application/json"), 415),
        ("POST", Some("application/proto"), 415),
        ("POST", Some("application/grpc+json"), 415),
        ("POST", Some("application/grpc-web"), 415),
        ("POST", Some("application/grpc-web+proto"), 415),
        ("POST", Some("application/grpc+proto"), 200),
        ("POST", Some("Application/GRPC; charset=utf-8"), 200),
    ];
    for (verb, content_type, status) in cases {
        let mut request =
            http::Request::builder().method(verb).uri(format!("http://localhost/{SERVICE}/Update"));
        if let Some(content_type) = content_type {
            request = request.header("content-type", content_type);
        }
        let request = request.body(Full::new(encode("Update", rotation())).boxed()).unwrap();
        let response = server.request(request).await.unwrap();
        assert_eq!(response.status(), status, "{verb} {content_type:?}");
        if status != 200 {
            assert_eq!(response.headers()["allow"], "POST");
            let body = response.collect().await.unwrap().to_bytes();
            assert_has(str::from_utf8(&body).unwrap(), "serves gRPC");
            assert_eq!(upstream.count(), 0);
        }
    }
    assert_eq!(upstream.count(), 2);
}

#[tokio::test]
async fn http_1_gets_a_hint() {
    let (upstream, server) = scripted([Step::ok()]).await;
    let url = format!("http://{}/{SERVICE}/Update", server.address);
    for request in [http_client().get(&url), http_client().post(&url).body(rotation().to_string())]
    {
        let response = request.send().await.unwrap();
        assert_eq!(response.status(), 505);
        assert_has(&response.text().await.unwrap(), "serves gRPC");
    }
    assert_eq!(upstream.count(), 0);
}
