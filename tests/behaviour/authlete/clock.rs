//! A clock that differs from Authlete's is named, and changes nothing that is sent.

use std::time::{Duration, SystemTime};

use serde_json::json;

use crate::support::{pki::dpop_key, *};

/// An Authlete whose clock is `seconds` ahead, and which gives every request this `reply`.
async fn ahead_by(seconds: u64, reply: Step) -> Upstream {
    let date = move || httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(seconds));
    Upstream::new(move |_| reply.clone().header("date", &date())).await
}

#[tokio::test]
async fn the_log_names_a_wrong_clock_once() {
    for (seconds, warnings) in [(600, 1), (0, 0)] {
        let upstream = ahead_by(seconds, Step::ok()).await;
        let server = Setup::v3(&upstream.url).start().await;
        for _ in 0..5 {
            let before = now_millis();
            server.update(by_id(json!({"accessTokenExpiresIn": "300s"}))).await.unwrap();
            assert_ahead(&upstream.last().json()["accessTokenExpiresAt"], 300, before);
        }
        assert_eq!(server.stop().await.matches("s behind Authlete's").count(), warnings);
    }
}

#[tokio::test]
async fn check_warns_of_a_wrong_clock() {
    let upstream = ahead_by(600, Step::json(200, json!({"action": "NOT_FOUND"}))).await;
    let finished = Setup::v3(&upstream.url).args(["--methods", "Update"]).run("check").await;
    assert_has(&finished.stdout, "OK, but see the warning");
    assert_has(&finished.stderr, "s behind Authlete's");
}

#[tokio::test]
async fn a_refused_dpop_proof_is_blamed_on_the_clock_only_if_that_is_wrong() {
    for (seconds, key, is_blamed) in
        [(600, dpop_key(), true), (0, dpop_key(), false), (600, String::new(), false)]
    {
        let upstream = ahead_by(seconds, Step::json(401, json!({"resultCode": "A001202"}))).await;
        let setup = Setup::v3(&upstream.url).env("AUTHLETE_DPOP_KEY", &key);
        let advice = setup.run("check").await.stderr;
        assert_has(
            &advice,
            if is_blamed { "Set this machine's clock" } else { "Wrong credentials" },
        );
        let refusal = setup.start().await.update(update()).await;
        let status = assert_error(refusal, Code::FailedPrecondition, "AUTHLETE_ACCESS_DENIED");
        assert_eq!(status.message().contains("clock"), is_blamed);
    }
}
