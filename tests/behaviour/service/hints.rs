//! The hints for a token that was pasted wrongly.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_token_that_is_not_found_has_a_hint_if_it_looks_mis_pasted() {
    let server = Setup::sandbox().start().await;
    let cases = [
        ("Update", json!({"accessToken": "Bearer sandbox-token"}), "prefix"),
        ("Update", json!({"refreshToken": "sandbox-refresh-token\n"}), "line end"),
        ("Revoke", json!({"accessTokenIdentifier": "'sandbox-token'"}), "quotes"),
        ("Delete", json!({"accessTokenIdentifier": "eyJhbGci.eyJqdGki.c2ln"}), "`jti`"),
    ];
    for (method, request, hint) in cases {
        let status =
            assert_error(server.call(method, request).await, Code::NotFound, "TOKEN_NOT_FOUND");
        assert_has(status.message(), "check the identifier");
        assert_has(status.message(), hint);
        assert!(!status.message().contains("sandbox-") && !status.message().contains("eyJ"));
    }
    let plain = server.update(json!({"accessToken": "gone"})).await;
    let plain = assert_error(plain, Code::NotFound, "TOKEN_NOT_FOUND");
    assert!(!plain.message().contains("check the identifier"));
}
