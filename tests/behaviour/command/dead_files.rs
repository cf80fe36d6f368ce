//! Files that can still be read, but that the operator's changes no longer reach.

#![cfg(target_os = "linux")]

use std::fs;

use crate::support::{
    pki::{Authority, dpop_key},
    *,
};

/// Saves a file as most editors do, by putting a new one in its place.
fn replace(path: &str, text: &str) {
    fs::write(format!("{path}.new"), text).unwrap();
    fs::rename(format!("{path}.new"), path).unwrap();
}

#[tokio::test]
async fn each_file_that_reloads_is_reported_once_it_is_dead_and_not_after_an_ordinary_save() {
    let authority = Authority::new();
    let identity = authority.issue(&["localhost"]);
    let watched = [
        ("policy", "AUTHLETE_GRPC_POLICY", "caller = []".into()),
        ("tls", "AUTHLETE_GRPC_TLS_CERT", identity.certificate),
        ("tls", "AUTHLETE_GRPC_TLS_KEY", identity.key),
        ("tls", "AUTHLETE_GRPC_TLS_CLIENT_CA", authority.pem()),
        ("credential", "AUTHLETE_SERVICE_ACCESSTOKEN_FILE", "secret".into()),
        ("dpop_key", "AUTHLETE_DPOP_KEY_FILE", dpop_key()),
        ("store_url", "AUTHLETE_GRPC_STORE_URL_FILE", "redis+sentinel://127.0.0.1:1/main".into()),
        ("sentinel_password", "AUTHLETE_GRPC_SENTINEL_PASSWORD_FILE", "secret".into()),
    ];
    let upstream = Upstream::script([Step::ok()]).await;
    let save_all_with_one_held = async |(label, held, _): &(&str, &str, String)| {
        let files = Files::new();
        let mut setup = Setup::v3(&upstream.url).env("AUTHLETE_SERVICE_ACCESSTOKEN", "");
        for (_, variable, text) in &watched {
            replace(&files.path(variable), text);
            setup = setup.env(variable, &files.path(variable));
        }
        // An open descriptor holds on to a file just as a mount does, and needs no privileges.
        let setup =
            setup.after_shell(&format!("exec 7<{}", files.path(held))).env(held, "/dev/fd/7");
        let server = setup.args(["--metrics-listen=127.0.0.1:0"]).start().await;
        for (_, variable, text) in &watched {
            replace(&files.path(variable), &format!("{text}\n"));
        }

        let warning = server.logged("keeping the last good value").await;
        assert_has(warning["cause"].as_str().unwrap(), held);
        assert_has(warning["cause"].as_str().unwrap(), "mount the folder");
        // The files make six groups, and each of the other five reloads.
        server.nth_logged("reloaded", 4).await;
        for (other, _, _) in &watched {
            let failed = server.metric(&format!("reload_failed{{file=\"{other}\"}}")).await;
            assert_eq!(failed, Some(f64::from(other == label)), "{held} {other}");
        }
    };
    futures_util::future::join_all(watched.iter().map(save_all_with_one_held)).await;
}

#[tokio::test]
async fn a_file_that_never_had_a_name_is_not_dead_and_a_dead_one_holds_back_no_other() {
    let old = Authority::new();
    let new = Authority::new();
    let files = Files::new();
    let identity = old.issue(&["localhost"]);
    let [cert, key] = ["cert", "key"].map(|name| files.path(name));
    replace(&cert, &identity.certificate);
    replace(&key, &identity.key);
    let setup = Setup::sandbox()
        .after_shell(&format!("exec 7<{cert} 8<{key}; /bin/rm {key}"))
        .args(["--tls-cert=/dev/fd/7", "--tls-key=/dev/fd/8"]);
    let server = setup.args(["--tls-client-ca", &files.write("ca", old.pem())]).start().await;
    files.write("ca", old.pem() + "\n");
    assert_eq!(server.logged("--tls-key").await["message"], "reloaded");

    replace(&cert, &identity.certificate);
    server.nth_logged("mount the folder", 0).await;
    files.write("ca", new.pem());
    server.nth_logged("mount the folder", 1).await;
    let client = old.connect(&server.address, Some(&new.issue(&["new.test"]))).await.unwrap();
    client.call("List", serde_json::json!({})).await.unwrap();
}
