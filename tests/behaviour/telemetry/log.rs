//! Which lines are logged, and how soon.

use serde_json::json;
use tokio::time::Instant;

use crate::support::*;

#[tokio::test]
async fn rust_log_sets_the_level_of_all_but_audit_lines() {
    for (level, warns, informs) in [
        ("off", false, false),
        ("error", false, false),
        ("warn", true, false),
        ("info", true, true),
    ] {
        // `start` needs the line `listening`.
        let setup =
            Setup::sandbox().env("RUST_LOG", &format!("{level},authlete_grpc::server=info"));
        let server = setup.env("AUTHLETE_GRPC_TYPO", "1").start().await;
        server.call("List", json!({})).await.unwrap();
        let log = server.stop().await;
        assert_eq!(
            ["AUTHLETE_GRPC_TYPO", "shutting down", r#""message":"call""#]
                .map(|part| log.contains(part)),
            [warns, informs, true],
            "{level}"
        );
    }
}

#[tokio::test]
async fn a_line_waits_only_about_50_ms_to_be_written() {
    let server = Setup::sandbox().start().await;
    let mut delays = Vec::new();
    for index in 0..10 {
        server.call("List", json!({})).await.unwrap();
        let answered = Instant::now();
        server.audit(index).await;
        delays.push(answered.elapsed());
    }
    // Each call follows a write of the log, so its line waits for most of an interval. The median
    // leaves out the times that a busy machine has stretched.
    delays.sort();
    assert!(delays[5].as_millis() < 300, "{delays:?}");
}
