//! Reading and reloading the policy file.

use serde_json::json;

use crate::{policy::caller, support::*};

#[tokio::test]
async fn a_broken_file_stops_the_start_with_its_line() {
    let files = Files::new();
    let first = caller("first", "certificate = ['a.test']");
    let entry = |rest: &str| format!("{first}[[caller]]\nname = 'second'\n{rest}");
    let with_certificate = |rule: &str| entry(&format!("certificate = ['b.test']\n{rule}"));
    let cases = [
        (with_certificate("max_liftime = '1h'"), "line 8: unknown field `max_liftime`"),
        (with_certificate("methods = ['Read']"), "line 8: unknown variant `Read`"),
        (with_certificate("changes = ['all']"), "line 8: unknown variant `all`"),
        (with_certificate("max_lifetime = '24'"), "line 8: `max_lifetime` must be"),
        (with_certificate("scopes = ['a*b']"), "line 8: write one scope per string"),
        (with_certificate("scopes = ['a"), "line 8:"),
        (entry(""), "line 6: nothing identifies"),
        (entry("key_sha256 = ['MARKER']"), "line 7: `key_sha256` takes a key's SHA-256"),
        (entry("key_sha256 = 'MARKER'"), "line 7: invalid type: a string"),
        (
            entry(&format!("key_sha256 = ['{}']", sha256_hex("first"))),
            "line 7: another caller has this key",
        ),
        (entry("certificate = ['A.test']"), "line 7: another caller has this certificate"),
        (entry("certificate = ['*.test']"), "line 7: `certificate` takes a whole"),
        (first.repeat(2), "line 6: another caller has this name"),
        ("default = 'allow'".into(), "line 1: unknown field `default`"),
        (String::new(), "no [[caller]]"),
    ];
    for (policy, mistake) in cases {
        let refusal =
            Setup::sandbox().args(["--policy", &files.write("policy", policy)]).refusal().await;
        assert_has(&refusal, mistake);
        assert!(!refusal.contains("MARKER"), "{refusal}");
    }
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
