//! Identifying callers by caller key or client certificate.

use serde_json::json;

use crate::support::{
    pki::{Authority, secured},
    *,
};

#[tokio::test]
async fn any_of_a_callers_keys_identifies_it_and_never_reaches_authlete() {
    let upstream = Upstream::script([Step::ok()]).await;
    let files = Files::new();
    let keys = [sha256_hex("old-key"), sha256_hex("new-key").to_uppercase()];
    let policy =
        format!("[[caller]]\nname = 'billing'\nkey_sha256 = {keys:?}\nmethods = ['Update']");
    let server =
        Setup::v3(&upstream.url).args(["--policy", &files.write("policy", policy)]).start().await;
    let request = || json!({"accessToken": "t"});

    server.key("old-key").update(request()).await.unwrap();
    server.header("authorization", "bearer  new-key").update(request()).await.unwrap();
    assert_eq!(server.audit(1).await["caller"], "billing");
    assert!(!format!("{:?}", upstream.seen()).contains("-key"));

    let strangers = [
        Client::clone(&server),
        server.key("wrong"),
        server.key(""),
        server.key(&keys[0]),
        server.key("old-key").key("old-key"),
        server.header("authorization", "old-key"),
        server.header("authorization", "Basic old-key"),
        server.header("authorization", b"Bearer \xff"),
    ];
    for stranger in strangers {
        assert_error(stranger.update(request()).await, Code::Unauthenticated, "CALLER_UNKNOWN");
    }
    assert_eq!(upstream.count(), 2);
    server.health("").await.unwrap();
    assert_eq!(server.logged("without TLS").await["level"], "WARN");
}

#[tokio::test]
async fn a_name_in_a_verified_certificate_identifies_a_caller() {
    let authority = Authority::new();
    let files = Files::new();
    let by_name = |name, certificate| {
        format!(
            "[[caller]]\nname = '{name}'\ncertificate = ['{certificate}']\nmethods = ['List']\n"
        )
    };
    let policy = by_name("billing", "spiffe://test/billing")
        + &by_name("shop", "Shop.test")
        + &caller("by-key", "methods = ['List']");
    let ca = files.write("ca", authority.pem());
    let policy = files.write("policy", policy);
    let server = secured(&authority, &files)
        .args(["--tls-client-ca", &ca, "--policy", &policy])
        .start()
        .await;
    let cases: [(&[&str], _, _); 8] = [
        (&["other.test", "spiffe://test/billing"], None, Some("billing")),
        (&["shop.TEST"], None, Some("shop")),
        (&["shop.test"], Some("by-key"), Some("by-key")),
        (&[], Some("by-key"), Some("by-key")),
        (&["shop.test"], Some("wrong"), None),
        (&["spiffe://test/billing/more"], None, None),
        (&["*.test"], None, None),
        (&["shop.test", "spiffe://test/billing"], None, None),
    ];
    for (index, (names, key, expected)) in cases.into_iter().enumerate() {
        let identity = (!names.is_empty()).then(|| authority.issue(names));
        let client = authority.connect(&server.address, identity.as_ref()).await.unwrap();
        let result =
            key.map_or(client.clone(), |key| client.key(key)).call("List", json!({})).await;
        match expected {
            Some(_) => drop(result.unwrap()),
            None => drop(assert_error(result, Code::Unauthenticated, "CALLER_UNKNOWN")),
        }
        assert_eq!(server.audit(index).await["caller"].as_str(), expected);
    }
    assert!(!server.log().contains("without TLS"));
}
