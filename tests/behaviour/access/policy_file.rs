//! Reading and reloading the policy file.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_broken_file_stops_the_start_with_its_line() {
    let files = Files::new();
    let policy = files.write("policy", caller("shop", "max_liftime = '1h'"));
    let refusal = Setup::sandbox().args(["--policy", &policy]).refusal().await;
    assert_has(&refusal, "line 4: unknown field `max_liftime`");
}

#[tokio::test]
async fn it_reloads_and_a_broken_file_keeps_the_last_good_policy() {
    let files = Files::new();
    let as_windows_saves =
        |name| format!("\u{feff}{}", caller(name, "methods = ['List']").replace('\n', "\r\n"));
    let server = Setup::sandbox()
        .args(["--policy", &files.write("policy", as_windows_saves("first"))])
        .start()
        .await;
    let known = async |key| server.key(key).call("List", json!({})).await.is_ok();
    assert_eq!((known("first").await, known("second").await), (true, false));

    files.write("policy", as_windows_saves("second"));
    server.logged("reloaded").await;
    assert_eq!((known("first").await, known("second").await), (false, true));

    files.write("policy", as_windows_saves("first") + "oops");
    assert_has(
        server.logged("keeping the last good value").await["cause"].as_str().unwrap(),
        "line 5",
    );
    assert_eq!((known("first").await, known("second").await), (false, true));
}

#[tokio::test]
async fn the_metric_and_the_log_show_the_hash_of_the_bytes_that_are_in_force() {
    let files = Files::new();
    let first = format!("\u{feff}{}", caller("first", "").replace('\n', "\r\n"));
    let second = caller("second", "");
    let flags = ["--policy", &files.write("policy", &first), "--metrics-listen", "127.0.0.1:0"];
    let server = Setup::sandbox().args(flags).start().await;
    let assert_in_force = async |policy: &str| {
        let hash = format!("{:.12}", sha256_hex(policy));
        assert_eq!(server.logged(&hash).await["sha256"], hash);
        let metrics = server.metrics().await;
        let series = metrics.lines().filter(|line| line.starts_with("authlete_grpc_policy_info"));
        assert_eq!(
            Vec::from_iter(series),
            [format!(r#"authlete_grpc_policy_info{{sha256="{hash}"}} 1"#)]
        );
    };
    assert_in_force(&first).await;
    files.write("policy", "a mistake");
    server.logged("keeping the last good value").await;
    assert_in_force(&first).await;
    files.write("policy", &second);
    server.logged("reloaded").await;
    assert_in_force(&second).await;
}
