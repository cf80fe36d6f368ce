//! An attempt that may have been applied is always reported.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_success_after_a_doubtful_attempt_warns() {
    let script = [
        Step::status(504),
        Step::scopes(&["email"]),
        Step::status(429),
        Step::scopes(&["email"]),
        Step::close(),
        Step::bytes(204, ""),
    ];
    let (_upstream, server) = scripted(script).await;
    assert_eq!(warnings(&server.update(update()).await.unwrap()), ["EARLIER_ATTEMPT_IN_DOUBT"]);
    assert_eq!(warnings(&server.update(update()).await.unwrap()), [""; 0]);
    server.call("Delete", json!({"accessTokenIdentifier": "t"})).await.unwrap();
    for (index, expected) in
        [Some("EARLIER_ATTEMPT_IN_DOUBT"), None, Some("EARLIER_ATTEMPT_IN_DOUBT")]
            .into_iter()
            .enumerate()
    {
        assert_eq!(server.audit(index).await["warnings"].as_str(), expected);
    }
}

#[tokio::test]
async fn any_error_after_a_doubtful_attempt_says_that_it_may_be_applied() {
    let throttled = Step::status(429).header("retry-after", "200");
    let internal = Step::json(200, json!({"action": "INTERNAL_SERVER_ERROR"}));
    let owner = json!({"owner": {"subject": "bob"}});
    let cases = [
        ("Update", update(), vec![Step::cut(), throttled.clone()], "RATE_LIMITED", true),
        ("Update", update(), vec![Step::cut(), Step::status(400)], "AUTHLETE_BAD_REQUEST", true),
        ("Update", update(), vec![internal.clone()], "AUTHLETE_ERROR", true),
        ("Update", rotation(), vec![internal.clone()], "OUTCOME_UNKNOWN", true),
        ("Create", creation(), vec![internal], "OUTCOME_UNKNOWN", true),
        (
            "Revoke",
            owner,
            vec![Step::json(200, json!({"count": 20})), throttled.clone()],
            "RATE_LIMITED",
            true,
        ),
        ("Update", update(), vec![throttled], "RATE_LIMITED", false),
        ("List", json!({}), vec![Step::cut()], "AUTHLETE_UNAVAILABLE", false),
    ];
    for (method, request, script, expected, doubt) in cases {
        let (_upstream, server) = scripted(script).await;
        let status = server.call(method, request).await.unwrap_err();
        assert_eq!(reason(&status), expected);
        assert_eq!(
            error_metadata(&status, "may_be_applied").as_deref(),
            doubt.then_some("true"),
            "{expected}"
        );
        assert_eq!(server.audit(0).await["may_be_applied"].as_bool(), doubt.then_some(true));
    }
}
