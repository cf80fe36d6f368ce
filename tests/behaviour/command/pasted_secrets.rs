//! A secret that is pasted into the wrong setting is not printed.

use futures_util::future::join_all;

use crate::support::{
    pki::Authority,
    process::Finished,
    upstream::{reserved_port, url_of},
    *,
};

/// Secrets of the usual forms, each with a part that must not be printed.
fn secrets() -> Vec<(String, String)> {
    let key = Authority::new().issue(&["localhost"]).key;
    let line = key.lines().nth(2).unwrap().to_owned();
    let mut secrets = vec![(key.replace('\n', "\\n"), line.clone()), (key, line)];
    secrets.push(("redis://:hunter2@127.0.0.1:1".into(), "hunter2".into()));
    let whole =
        ["hunter2", "Z5a40U6dWvw2gMoCOAFbZcM85q4HC0Z--0YKD9-Nf6Q", "--Z5a40U6dWvw2gMoCOAFb"];
    secrets.extend(whole.map(|secret| (secret.to_owned(), secret.trim_start_matches('-').into())));
    secrets
}

/// The names in `serve --help` that start with `prefix`.
async fn listed(prefix: &str) -> Vec<String> {
    let help = Setup::default().args(["--help"]).run("serve").await.stdout;
    let words = help.split(|c: char| !c.is_ascii_alphanumeric() && c != '-' && c != '_');
    let mut names: Vec<_> =
        words.filter(|word| word.starts_with(prefix)).map(String::from).collect();
    names.sort();
    names.dedup();
    names
}

async fn assert_unprinted(setup: Setup, command: &str, part: &str) -> String {
    let Finished { code, stdout, stderr } = setup.run(command).await;
    assert_eq!(code, Some(2), "{stderr}");
    assert!(!stdout.contains(part) && !stderr.contains(part), "{stderr}");
    stderr
}

#[tokio::test]
async fn no_variable_and_no_flag_prints_one() {
    let mut variables = listed("AUTHLETE_").await;
    let files = ["SERVICE_ACCESSTOKEN", "DPOP_KEY", "GRPC_STORE_URL", "GRPC_SENTINEL_PASSWORD"];
    variables.extend(files.map(|name| format!("AUTHLETE_{name}_FILE")));
    let others =
        ["TOKIO_WORKER_THREADS", "RUST_LOG", "OTEL_EXPORTER_OTLP_ENDPOINT", "SSL_CERT_FILE"];
    variables.extend(others.map(String::from));
    let mut flags = listed("--").await;
    flags.retain(|flag| !["--help", "--version"].contains(&flag.as_str()));
    assert!(variables.len() > 35 && flags.len() > 20);

    // This mistake ends each run before it can connect to anything.
    let base = Setup::v3(&url_of(&reserved_port())).env("AUTHLETE_GRPC_MAX_ATTEMPTS", "0");
    let base = base.env("AUTHLETE_GRPC_TLS_CERT", "a.pem").env("AUTHLETE_GRPC_TLS_KEY", "b.pem");
    for (secret, part) in secrets() {
        let by_variable = variables.iter().map(|name| base.clone().env(name, &secret));
        let by_flag = flags.iter().flat_map(|flag| {
            [base.clone().args([flag, &secret]), base.clone().args([&format!("{flag}={secret}")])]
        });
        let setups: Vec<_> = by_variable.chain(by_flag).collect();
        for some in setups.chunks(4) {
            join_all(some.iter().map(|setup| assert_unprinted(setup.clone(), "serve", &part)))
                .await;
        }
    }
}

#[tokio::test]
async fn no_other_command_prints_one() {
    for (secret, part) in secrets() {
        let bare = Setup::default;
        assert_unprinted(bare(), &secret, &part).await;
        assert_unprinted(bare().args(["--listen", &secret]), "sandbox", &part).await;
        assert_unprinted(bare().args(["--sandbox-data", &secret]), "sandbox", &part).await;
        assert_unprinted(bare().args(["name", &secret]), "keygen", &part).await;
        let live = ["--sandbox", "--live", "--scope", "email", "--client-id", &secret];
        assert_unprinted(bare().args(live), "check", &part).await;
    }
}

#[tokio::test]
async fn a_key_in_place_of_its_path_is_told_so_and_a_mistyped_path_or_flag_is_named() {
    let files = Files::new();
    let identity = Authority::new().issue(&["localhost"]);
    let base = Setup::sandbox().args(["--tls-cert", &files.write("cert", &identity.certificate)]);
    for setup in [
        base.clone().env("AUTHLETE_GRPC_TLS_KEY", &identity.key),
        base.clone().args(["--tls-key", &identity.key]),
    ] {
        let refusal = assert_unprinted(setup, "serve", "PRIVATE KEY").await;
        assert_has(&refusal, "a path is expected");
    }
    for path in [&files.path("Kye"), "server.key", "/no-such-mount/tls.key"] {
        assert_has(
            &base.clone().args(["--tls-key", path]).refusal().await,
            &format!("--tls-key {path:?}"),
        );
    }
    assert_has(&base.args(["--tls-kye", "key"]).refusal().await, "'--tls-kye'");
}
