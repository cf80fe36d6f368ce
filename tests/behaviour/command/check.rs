//! The `check` command.

use serde_json::json;

use crate::support::{
    altered::altered_sandbox,
    pki::{Authority, secured},
    process::Sandbox,
    upstream::{reserved_port, url_of},
    *,
};

#[tokio::test]
async fn right_credentials_pass_on_both_versions() {
    let sandbox = Sandbox::start().await;
    for setup in [Setup::v2(&sandbox.url), Setup::v3(&sandbox.url)] {
        let finished = setup.run("check").await;
        assert_eq!(finished.code, Some(0), "{}", finished.stderr);
        assert_has(&finished.stdout, "accepts the credentials");
    }
}

#[tokio::test]
async fn it_updates_a_new_random_token_and_asks_for_no_change() {
    let upstream = Upstream::script([Step::json(200, json!({"action": "NOT_FOUND"}))]).await;
    for _ in 0..2 {
        let setup = Setup::v3(&upstream.url).args(["--methods", "Update"]);
        assert_eq!(setup.run("check").await.code, Some(0));
    }
    let seen = upstream.seen();
    assert_ne!(seen[0].body, seen[1].body);
    assert_eq!(seen[0].body.len(), r#"{"accessToken":""}"#.len() + 43);
}

#[tokio::test]
async fn each_kind_of_failure_has_its_own_fix() {
    let sandbox = Sandbox::start().await;
    let closed = reserved_port();
    let files = Files::new();
    let acceptor = Authority::new().issue(&["127.0.0.1"]).acceptor();
    let untrusted = Upstream::on(reserved_port(), Some(acceptor), async |_| Step::ok());
    let other_ca = files.write("ca", Authority::new().pem());
    let website = Upstream::script([Step::status(200)]).await;
    let yes_man = Upstream::script([Step::ok()]).await;
    let cases = [
        (Setup::v3(&url_of(&closed)), "cannot connect", "Wrong host, or no route to it"),
        (Setup::v3(&website.url), "no JSON object", "Wrong host or path"),
        (Setup::v3(&yes_man.url), "cannot exist", "Wrong host or path"),
        (Setup::v3(&format!("{}/typo", sandbox.url)), "HTTP 404", "Wrong host or path"),
        (
            Setup::v3(&untrusted.url).args(["--upstream-ca", &other_ca]),
            "TLS with Authlete failed",
            "--upstream-ca",
        ),
        (
            Setup::v2(&sandbox.url).env("AUTHLETE_SERVICE_APISECRET", "MARKER"),
            "HTTP 401",
            "Wrong credentials",
        ),
    ];
    for (setup, cause, fix) in cases {
        let finished = setup.run("check").await;
        assert_eq!(finished.code, Some(1));
        assert_has(&finished.stderr, cause);
        assert_has(&finished.stderr, fix);
        assert!(!finished.stderr.contains("MARKER"));
    }
    assert_eq!(Setup::default().run("check").await.code, Some(2));
}

#[tokio::test]
async fn it_names_the_method_that_fails_and_probes_none_that_is_off() {
    for method in ["List", "Revoke", "Delete", "Create"] {
        let (sandbox, upstream) = altered_sandbox(move |passing| {
            if passing.operation == method.to_lowercase() {
                passing.instead = Some(Step::status(403));
            }
        })
        .await;
        let finished = Setup::v3(&upstream.url).run("check").await;
        assert_eq!((finished.code, finished.stderr.matches("error: ").count()), (Some(1), 1));
        assert_has(&finished.stderr, &format!("Update works, but {method} does not"));
        assert!(!finished.stderr.contains("Wrong credentials"));
        assert_eq!(sandbox.token_count().await, 1);

        let finished = Setup::v3(&upstream.url).args(["--methods", "Update"]).run("check").await;
        assert_eq!((finished.code, upstream.count()), (Some(0), 6));
    }
}

#[tokio::test]
async fn it_warns_of_rights_that_are_dangerous_or_can_never_apply() {
    let update = |rules| format!("methods = ['Update']\n{rules}");
    let cases = [
        ("methods = ['Update', 'List']\nchanges = ['rotate']".into(), Some("`rotate` and List")),
        (update("changes = ['edit_scopes']"), Some("`edit_scopes` can never")),
        (update("changes = ['edit_properties']"), Some("`edit_properties` can never")),
        (update("scopes = ['a']"), Some("`scopes` rule can never")),
        (
            update("changes = ['properties']\nproperties = ['a']"),
            Some("`properties` rule can never"),
        ),
        (update("changes = ['persistent']\nmax_lifetime = '1h'"), Some("`persistent` can never")),
        (update("changes = ['jwt_claims']"), Some("`jwt_claims` can never")),
        (update("changes = ['rotate', 'edit_scopes']\nscopes = ['a']"), None),
    ];
    let files = Files::new();
    for (rules, expected) in cases {
        let policy = files.write("policy", caller("shop", &rules));
        let finished = Setup::sandbox().args(["--policy", &policy]).run("check").await;
        let about_shop: Vec<_> =
            finished.stderr.lines().filter(|line| line.contains(r#""caller":"shop""#)).collect();
        assert_eq!((finished.code, about_shop.len()), (Some(0), usize::from(expected.is_some())));
        assert_has(&about_shop.concat(), expected.unwrap_or_default());
    }
}

#[tokio::test]
async fn with_the_sandbox_it_validates_a_policy_and_a_certificate() {
    let authority = Authority::new();
    let files = Files::new();
    let expired = authority.issue_until(&["localhost"], now_millis() / 1000 - 60);
    let cert = files.write("old", expired.certificate);
    let key = files.write("its", expired.key);
    let by_name = files.write("names", "[[caller]]\nname = 'a'\ncertificate = ['a.test']");
    let broken = files.write("broken", "oops = 1");
    let cases = [
        (Setup::sandbox().args(["--tls-cert", &cert, "--tls-key", &key]), 0, "has expired"),
        (Setup::sandbox().args(["--tls-cert", &key, "--tls-key", &key]), 2, "no PEM certificate"),
        (Setup::sandbox().args(["--policy", &by_name]), 0, "none can be verified"),
        (Setup::sandbox().args(["--policy", &broken]), 2, "unknown field `oops`"),
    ];
    for (setup, code, said) in cases {
        let finished = setup.run("check").await;
        assert_eq!(finished.code, Some(code), "{}", finished.stderr);
        assert_has(&finished.stderr, said);
    }
}

/// `check` opens no port, so nothing here listens beyond loopback.
#[tokio::test]
async fn beyond_loopback_a_client_ca_is_enough_and_tls_alone_is_not() {
    let authority = Authority::new();
    let files = Files::new();
    let setup = secured(&authority, &files).args(["--listen", "0.0.0.0:0"]);
    let finished = setup.run("check").await;
    assert_eq!(finished.code, Some(2));
    assert_has(&finished.stderr, "--allow-unauthenticated");
    let setup = setup.args(["--tls-client-ca", &files.write("ca", authority.pem())]);
    assert_eq!(setup.run("check").await.code, Some(0));
}
