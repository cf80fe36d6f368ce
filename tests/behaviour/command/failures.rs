//! How a failure at the start is reported.

use serde_json::Value;
use tokio::net::TcpListener;

use crate::support::*;

#[tokio::test]
async fn with_json_logs_a_failed_start_is_one_json_line() {
    let busy = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let busy = format!("--listen={}", busy.local_addr().unwrap());
    let as_text = Setup::sandbox().env("AUTHLETE_GRPC_LOG_FORMAT", "text");
    for (mistake, code, cause) in [
        ("--max-attempts=many", 2, "--max-attempts is not valid"),
        ("--no-such-flag", 2, "--no-such-flag"),
        (&busy, 1, "cannot listen on"),
    ] {
        for setup in [
            Setup::sandbox().args([mistake]),
            Setup::sandbox().args([mistake]).env("RUST_LOG", "off"),
            Setup::sandbox().args([mistake]).env("AUTHLETE_GRPC_LOG_FORMAT", "JSON\r"),
            as_text.clone().args([mistake, "--log-format", "json"]),
            as_text.clone().args(["--log-format=json", mistake]),
        ] {
            let finished = setup.run("serve").await;
            let line: Value = serde_json::from_str(&finished.stderr).expect(&finished.stderr);
            assert_eq!((finished.code, line["level"].as_str()), (Some(code), Some("ERROR")));
            assert_has(line["cause"].as_str().unwrap(), cause);
        }
        let finished = Setup::sandbox().args([mistake, "--log-format=text"]).run("serve").await;
        assert!(finished.stderr.starts_with("error: "), "{}", finished.stderr);
    }
}

#[tokio::test]
async fn help_and_the_commands_for_people_stay_plain_text() {
    assert_has(&Setup::default().args(["--help"]).run("serve").await.stdout, "Usage:");
    let finished = Setup::sandbox().args(["--max-attempts=many"]).run("check").await;
    assert!(finished.stderr.starts_with("error: the settings are wrong:\n"));
}
