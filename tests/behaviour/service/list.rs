//! List.

use std::collections::HashSet;

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn filters_stay_text_and_the_page_size_is_clamped() {
    let (upstream, server) =
        scripted([Step::json(200, json!({"accessTokens": null, "totalCount": 0}))]).await;
    let cases = [
        (json!({}), "start=0&end=20"),
        (json!({"pageSize": 1}), "start=0&end=1"),
        (json!({"pageSize": 19}), "start=0&end=19"),
        (json!({"pageSize": 7}), "start=0&end=7"),
        (json!({"tokenStatus": "TOKEN_STATUS_VALID"}), "tokenStatus=VALID&start=0&end=20"),
        (json!({"tokenStatus": "TOKEN_STATUS_INVALID"}), "tokenStatus=INVALID&start=0&end=20"),
        (json!({"tokenStatus": "TOKEN_STATUS_ALL"}), "tokenStatus=ALL&start=0&end=20"),
        (json!({"pageSize": 21}), "start=0&end=20"),
        (
            json!({"clientIdentifier": "a+b c", "subject": "é&end=9#"}),
            "clientIdentifier=a%2Bb%20c&subject=%C3%A9%26end%3D9%23&start=0&end=20",
        ),
    ];
    for (request, query) in cases {
        assert_eq!(server.call("List", request).await.unwrap(), json!({}));
        assert_eq!(upstream.last().line, format!("GET /api/1000/auth/token/get/list?{query}"));
    }
    let wrong = json!({"clientIdentifier": "c".repeat(1025), "subject": "", "pageSize": -1, "pageToken": "20"});
    assert_invalid(
        server.call("List", wrong).await,
        &["client_identifier", "subject", "page_size", "page_token"],
    );
}

#[tokio::test]
async fn every_field_comes_back_and_an_unknown_grant_type_fails_nothing() {
    let token = json!({
        "accessTokenHash": "a", "accessTokenExpiresAt": 1, "refreshTokenHash": "r", "refreshTokenExpiresAt": 2,
        "createdAt": 3, "lastRefreshedAt": 4, "clientId": i64::MAX, "subject": "bob", "scopes": ["s"],
        "properties": [{"key": "k", "value": "v", "hidden": true}], "refreshTokenScopes": ["t"],
    });
    let granted = |grant| with(token.clone(), json!({"grantType": grant}));
    let page = json!({"totalCount": 2, "client": {"clientSecret": "x"}, "accessTokens": [granted("CIBA"), granted("NEW")]});
    let (_upstream, server) = scripted([Step::json(200, page)]).await;
    assert_eq!(
        server.call("List", json!({})).await.unwrap(),
        json!({"totalCount": 2, "tokens": [granted("GRANT_TYPE_CIBA"), token]})
    );
}

#[tokio::test]
async fn pages_cover_each_token_once_and_are_tied_to_their_filter() {
    let sandbox = process::Sandbox::start().await;
    for _ in 0..45 {
        sandbox
            .post("create", &json!({"grantType": "PASSWORD", "clientId": 2000, "subject": "bob"}))
            .await;
    }
    // The pages alternate between two replicas, so a page token must work on either.
    let replicas = [Setup::v2(&sandbox.url).start().await, Setup::v3(&sandbox.url).start().await];
    let mut page_token = json!("");
    let mut hashes = HashSet::new();
    let mut sizes = Vec::new();
    for server in replicas.iter().cycle() {
        let mut page =
            server.call("List", json!({"subject": "bob", "pageToken": page_token})).await.unwrap();
        assert_eq!(page["totalCount"], 45);
        let tokens = page["tokens"].as_array().unwrap();
        sizes.push(tokens.len());
        hashes.extend(tokens.iter().map(|token| token["accessTokenHash"].clone()));
        page_token = page["nextPageToken"].take();
        if page_token.is_null() {
            break;
        }
        for other in [json!({}), json!({"subject": "alice"}), json!({"clientIdentifier": "bob"})] {
            assert_invalid(
                server.call("List", with(other, json!({"pageToken": page_token}))).await,
                &["page_token"],
            );
        }
    }
    assert_eq!((sizes, hashes.len()), (vec![20, 20, 5], 45));
}

#[tokio::test]
async fn the_status_filters_by_expiry_and_binds_the_page_token() {
    let server = Setup::sandbox().start().await;
    server
        .update(json!({"accessToken": "sandbox-token", "accessTokenExpiresAt": 1}))
        .await
        .unwrap();
    for is_persistent in [true, false] {
        server
            .call("Create", with(creation(), json!({"accessTokenPersistent": is_persistent})))
            .await
            .unwrap();
    }
    let list = async |status: &str, page_token: &str| {
        let status = format!("TOKEN_STATUS_{status}");
        server
            .call("List", json!({"tokenStatus": status, "pageSize": 1, "pageToken": page_token}))
            .await
    };
    for (status, count) in [("VALID", 2), ("INVALID", 1), ("ALL", 3), ("UNSPECIFIED", 3)] {
        assert_eq!(list(status, "").await.unwrap()["totalCount"], count);
    }
    let next = list("VALID", "").await.unwrap()["nextPageToken"].take();
    list("VALID", next.as_str().unwrap()).await.unwrap();
    assert_invalid(list("ALL", next.as_str().unwrap()).await, &["page_token"]);
    assert_invalid(server.call("List", json!({"tokenStatus": 9})).await, &["token_status"]);
}

#[tokio::test]
async fn a_filter_is_not_blank_and_has_at_most_1024_bytes() {
    let (upstream, server) = scripted([Step::ok()]).await;
    for (name, field) in [("clientIdentifier", "client_identifier"), ("subject", "subject")] {
        server.call("List", json!({name: "a".repeat(1024)})).await.unwrap();
        for filter in [String::new(), " ".into(), "a".repeat(1025)] {
            assert_invalid(server.call("List", json!({name: filter})).await, &[field]);
        }
    }
    assert_eq!(upstream.count(), 2);
}

#[tokio::test]
async fn only_the_last_page_has_no_next_page_token() {
    // The columns are the tokens on a page of two, the total, and whether there is a next page.
    let cases = [
        (2, Some(3), true),
        (2, Some(2), false),
        (1, Some(3), true),
        (0, Some(3), false),
        (2, None, true),
        (1, None, false),
    ];
    let pages = cases.map(|(tokens, total, _)| {
        let tokens = vec![json!({"accessTokenHash": "h"}); tokens];
        Step::json(200, json!({"accessTokens": tokens, "totalCount": total}))
    });
    let (upstream, server) = scripted(pages).await;
    let of = |client: &str, page_token: &str| json!({"clientIdentifier": client, "pageSize": 2, "pageToken": page_token});
    let mut page_tokens = Vec::new();
    for (tokens, total, has_next) in cases {
        let page = server.call("List", of("a", "")).await.unwrap();
        assert_eq!(page["nextPageToken"].is_string(), has_next, "{tokens} of {total:?}");
        page_tokens.push(page["nextPageToken"].as_str().unwrap_or_default().to_owned());
    }
    // The next page starts where a short page ended, and is for the same client only.
    server.call("List", of("a", &page_tokens[2])).await.unwrap();
    assert_has(&upstream.last().line, "start=1&end=3");
    assert_invalid(server.call("List", of("b", &page_tokens[2])).await, &["page_token"]);
}
