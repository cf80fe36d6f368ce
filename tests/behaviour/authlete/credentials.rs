//! The server's own credential, from a file that changes.

use std::sync::{Arc, Mutex};

use futures_util::future::join_all;

use crate::support::*;

fn from_file(url: &str, path: &str) -> Setup {
    Setup::v3(url)
        .env("AUTHLETE_SERVICE_ACCESSTOKEN", "")
        .env("AUTHLETE_SERVICE_ACCESSTOKEN_FILE", path)
}

#[tokio::test]
async fn a_file_is_read_as_editors_save_it() {
    let upstream = Upstream::script([Step::ok()]).await;
    let files = Files::new();
    let utf16: Vec<u8> = "\u{feff}secret\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for contents in [b"secret\n".into(), "\u{feff} secret\r\n".into(), utf16] {
        from_file(&upstream.url, &files.write("secret", contents))
            .start()
            .await
            .update(update())
            .await
            .unwrap();
        assert_eq!(upstream.last().headers["authorization"], "Bearer secret");
    }
    assert_has(&from_file(&upstream.url, &files.write("secret", "\n")).refusal().await, "is empty");
}

#[tokio::test]
async fn a_changed_file_is_picked_up_and_a_bad_one_keeps_the_last_good_value() {
    let upstream = Upstream::script([Step::ok()]).await;
    let files = Files::new();
    let setup = Setup::v2(&upstream.url).env("AUTHLETE_SERVICE_APISECRET", "");
    let server =
        setup.env("AUTHLETE_SERVICE_APISECRET_FILE", &files.write("secret", "one")).start().await;
    let sent = async || {
        server
            .update(update())
            .await
            .map(|_| upstream.last().headers["authorization"].clone())
            .unwrap()
    };
    assert_eq!(sent().await, "Basic MTAwMDpvbmU=");

    files.write("secret", "two");
    server.logged("reloaded").await;
    assert_eq!(sent().await, "Basic MTAwMDp0d28=");

    files.write("secret", "");
    assert_eq!(server.logged("it is empty").await["level"], "WARN");
    std::fs::remove_file(files.path("secret")).unwrap();
    assert_eq!(server.logged("cannot read").await["level"], "WARN");
    assert_eq!(sent().await, "Basic MTAwMDp0d28=");
}

#[tokio::test]
async fn a_401_rereads_the_file_and_retries_if_the_value_is_new() {
    let files = Arc::new(Files::new());
    let path = files.write("secret", "old");
    let rotate_once = Mutex::new(Some(Arc::clone(&files)));
    // The file changes only once a request with the old value is in flight.
    let upstream = Upstream::new(move |seen| {
        if let Some(files) = rotate_once.lock().unwrap().take() {
            files.write("secret", "new");
        }
        if seen.headers["authorization"] == "Bearer new" { Step::ok() } else { Step::status(401) }
    })
    .await;
    let server = from_file(&upstream.url, &path).args(["--max-attempts", "1"]).start().await;
    for result in join_all((0..30).map(|_| server.update(rotation()))).await {
        result.unwrap();
    }
    assert_eq!(
        upstream.seen().iter().filter(|seen| seen.headers["authorization"] == "Bearer new").count(),
        30
    );
}

#[tokio::test]
async fn a_401_is_not_retried_with_the_same_value() {
    let upstream = Upstream::script([Step::status(401)]).await;
    let files = Files::new();
    let server = from_file(&upstream.url, &files.write("secret", "old")).start().await;
    assert_error(server.update(update()).await, Code::FailedPrecondition, "AUTHLETE_ACCESS_DENIED");
    assert_eq!(upstream.count(), 1);
}

#[tokio::test]
async fn a_401_is_retried_only_once_however_often_the_file_changes() {
    let files = Arc::new(Files::new());
    let path = files.write("secret", "old");
    let changing = Arc::clone(&files);
    let upstream = Upstream::new(move |_| {
        changing.write("secret", format!("secret-{}", fastrand::u64(..)));
        Step::status(401)
    })
    .await;
    let server = from_file(&upstream.url, &path).start().await;
    assert_error(server.update(update()).await, Code::FailedPrecondition, "AUTHLETE_ACCESS_DENIED");
    assert_eq!(upstream.count(), 2);
}
