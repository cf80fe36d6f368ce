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
