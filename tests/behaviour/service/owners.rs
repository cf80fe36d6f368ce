//! The subject and the client by which Revoke, List and Create name an owner.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_whole_clients_tokens_need_all_subjects_which_authlete_never_sees() {
    let (upstream, server) = scripted([Step::json(200, json!({"count": 0}))]).await;
    for (owner, field) in [
        (json!({"clientIdentifier": "11"}), "owner.subject"),
        (json!({"allSubjects": true}), "owner.client_identifier"),
        (json!({"allSubjects": true, "subject": "zed"}), "owner.all_subjects"),
        (
            json!({"allSubjects": true, "subject": "zed", "clientIdentifier": "11"}),
            "owner.all_subjects",
        ),
    ] {
        assert_has(
            &assert_invalid(server.call("Revoke", json!({"owner": owner})).await, &[field]),
            "all_subjects",
        );
    }
    assert_eq!(upstream.count(), 0);
    for (owner, sent) in [
        (json!({"clientIdentifier": "11", "allSubjects": true}), r#"{"clientIdentifier":"11"}"#),
        (
            json!({"clientIdentifier": "11", "subject": "zed"}),
            r#"{"clientIdentifier":"11","subject":"zed"}"#,
        ),
        (json!({"subject": "zed"}), r#"{"subject":"zed"}"#),
    ] {
        server.call("Revoke", json!({"owner": owner})).await.unwrap();
        assert_eq!(upstream.last().body, sent);
    }
}

#[tokio::test]
async fn white_space_is_refused_around_a_name_and_allowed_inside_it() {
    let reply = json!({"action": "OK", "accessToken": "new", "count": 0, "totalCount": 0});
    let (upstream, server) = scripted([Step::json(200, reply)]).await;
    for (member, field) in [("subject", "subject"), ("clientIdentifier", "client_identifier")] {
        let calls = |name: &str| {
            let names = with(json!({"subject": "zed"}), json!({member: name}));
            [
                ("List", names.clone(), field.to_owned()),
                ("Revoke", json!({"owner": names}), format!("owner.{field}")),
                ("Create", with(creation(), names), field.to_owned()),
            ]
        };
        let sent = upstream.count();
        for (method, request, field) in
            ["zed\n", "zed\r\n", " zed", "zed\t"].into_iter().flat_map(calls)
        {
            assert_has(&assert_invalid(server.call(method, request).await, &[&field]), "trim it");
        }
        for name in ["\u{feff}zed", "zed\u{a0}"] {
            assert_invalid(server.call("List", json!({member: name})).await, &[field]);
        }
        assert_eq!(upstream.count(), sent);
        for (method, request, _) in calls("zed smith") {
            server.call(method, request).await.unwrap();
        }
    }
}
