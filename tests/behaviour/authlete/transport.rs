//! How requests reach Authlete: paths, credentials, TLS, redirects and proxies.

use crate::support::{pki::Authority, upstream::reserved_port, *};

#[tokio::test]
async fn each_api_version_has_its_own_path_and_credentials() {
    let upstream = Upstream::script([Step::ok()]).await;
    let url = &upstream.url;
    let v2 = ("/api", "Basic MTAwMDpzYW5kYm94");
    let v3 = ("/api/1000", "Bearer sandbox");
    let both = Setup::v3(url).env("AUTHLETE_SERVICE_APISECRET", "sandbox");
    let cases = [
        (Setup::v2(url), "", v2),
        (Setup::v3(url), "", v3),
        (both.clone(), "", v2),
        (both.clone().env("AUTHLETE_API_VERSION", " 3\n"), "", v3),
        (both.env("AUTHLETE_API_VERSION", "v2"), "", v2),
        (Setup::v3(&format!("{url}/")), "", v3),
        (Setup::v3(&format!("{url}/api")), "", v3),
        (Setup::v2(&format!(" {url}/gateway/authlete/api/ ")), "/gateway/authlete", v2),
    ];
    for (setup, prefix, (api, authorization)) in cases {
        setup.start().await.update(update()).await.unwrap();
        let seen = upstream.last();
        assert_eq!(seen.line, format!("POST {prefix}{api}/auth/token/update"));
        assert_eq!(seen.headers["authorization"], authorization);
        assert_eq!(format!("http://{}", seen.headers["host"]), *url);
        assert_eq!(seen.headers["content-type"], "application/json");
    }
}

#[tokio::test]
async fn https_trusts_the_system_roots_and_the_given_ca_and_nothing_else() {
    let authority = Authority::new();
    let files = Files::new();
    let acceptor = authority.issue(&["127.0.0.1"]).acceptor();
    let upstream = Upstream::on(reserved_port(), Some(acceptor), async |_| Step::ok());
    let right = files.write("right", authority.pem());
    let wrong = files.write("wrong", Authority::new().pem());
    let setup = |system: &str, given: &str| {
        Setup::v3(&upstream.url)
            .env("SSL_CERT_FILE", system)
            .env("AUTHLETE_GRPC_UPSTREAM_CA", given)
    };

    for (system, given) in [(&right, &wrong), (&wrong, &right)] {
        setup(system, given).start().await.update(update()).await.unwrap();
    }
    let result = setup(&wrong, "").start().await.update(rotation()).await;
    assert_has(assert_error(result, Code::Unavailable, "AUTHLETE_UNAVAILABLE").message(), "TLS");
    assert_eq!(upstream.count(), 2);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn an_empty_root_store_is_a_clear_error_for_https_alone() {
    let files = Files::new();
    let empty = files.write("empty", "");
    let refusal = Setup::v3("https://127.0.0.1:1").env("SSL_CERT_FILE", &empty).refusal().await;
    assert_has(&refusal, "install the system's CA certificates, or give --upstream-ca");
    let server = Setup::sandbox().env("SSL_CERT_FILE", &empty).start().await;
    assert_error(server.update(update()).await, Code::NotFound, "TOKEN_NOT_FOUND");
}

#[tokio::test]
async fn no_redirect_is_followed() {
    let elsewhere = Upstream::script([Step::ok()]).await;
    let (_upstream, server) =
        scripted([302, 307].map(|status| Step::status(status).header("location", &elsewhere.url)))
            .await;
    for _ in 0..2 {
        assert_error(
            server.update(update()).await,
            Code::FailedPrecondition,
            "AUTHLETE_MISCONFIGURED",
        );
    }
    assert_eq!(elsewhere.count(), 0);
}

#[tokio::test]
async fn a_proxy_is_used_but_never_for_loopback() {
    let proxy = Upstream::script([Step::ok()]).await;
    let upstream = Upstream::script([Step::ok()]).await;
    Setup::v3(&upstream.url)
        .env("HTTP_PROXY", &proxy.url)
        .start()
        .await
        .update(update())
        .await
        .unwrap();
    assert_eq!((proxy.count(), upstream.count()), (0, 1));

    // The name is reserved and cannot resolve; only the loopback proxy sees it.
    let setup = Setup::v3("http://authlete.invalid").args(["--allow-insecure-upstream"]);
    setup.env("HTTP_PROXY", &proxy.url).start().await.update(update()).await.unwrap();
    assert_eq!(proxy.last().line, "POST http://authlete.invalid/api/1000/auth/token/update");
}

#[tokio::test]
async fn connections_to_authlete_are_reused() {
    let (upstream, server) = scripted([Step::ok()]).await;
    for _ in 0..50 {
        server.update(update()).await.unwrap();
    }
    assert!(upstream.seen().iter().all(|seen| seen.connection < 10));
}

#[tokio::test]
async fn a_proxys_password_need_not_be_encoded_and_stays_out_of_errors() {
    let proxy = Upstream::script([Step::status(407)]).await;
    let files = Files::new();
    let setup = Setup::v3("https://authlete.invalid")
        .args(["--upstream-ca", &files.write("ca", Authority::new().pem())])
        .env("https_proxy", &proxy.url.replace("://", "://me:p^ss#MARKER@"));
    let finished = setup.run("check").await;
    assert_eq!(proxy.last().line, "CONNECT authlete.invalid:443");
    assert_eq!(proxy.last().headers["proxy-authorization"], "Basic bWU6cF5zcyNNQVJLRVI=");
    assert_has(&finished.stderr, "proxy authorization required");
    assert!(!finished.stderr.contains("MARKER"));
}

#[tokio::test]
async fn a_failure_to_connect_says_that_a_proxy_is_in_use() {
    let closed = reserved_port();
    let files = Files::new();
    let proxy = upstream::url_of(&closed).replace("://", "://me:MARKER@");
    let ca = files.write("ca", Authority::new().pem());
    // The name is reserved and is never looked up, because the proxy would do that.
    for (url, variable) in
        [("https://authlete.invalid", "HTTPS_PROXY"), ("http://authlete.invalid", "all_proxy")]
    {
        let setup = Setup::v3(url)
            .args(["--upstream-ca", &ca, "--allow-insecure-upstream"])
            .env(variable, &proxy);
        let refusal = setup.start().await.update(update()).await;
        let status = assert_error(refusal, Code::Unavailable, "AUTHLETE_UNAVAILABLE");
        for said in [status.message(), &setup.run("check").await.stderr] {
            assert_has(said, &format!("the proxy in {variable} is in use"));
            assert!(!said.contains("MARKER"), "{said}");
        }
    }
    let direct = Setup::v3(&upstream::url_of(&closed)).env("HTTP_PROXY", &proxy);
    assert!(!direct.run("check").await.stderr.contains("is in use"));
}
