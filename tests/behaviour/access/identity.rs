//! Identifying callers by caller key or client certificate.

use serde_json::json;

use crate::support::{
    pki::{Authority, secured},
    *,
};

#[tokio::test]
async fn any_of_a_callers_keys_identifies_it_and_never_reaches_authlete() {
    let (upstream, files) = (Upstream::script([Step::ok()]).await, Files::new());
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
    let (authority, files) = (Authority::new(), Files::new());
    let by_name = |name, certificate| {
        format!(
            "[[caller]]\nname = '{name}'\ncertificate = ['{certificate}']\nmethods = ['List']\n"
        )
    };
    let policy = by_name("billing", "spiffe://test/billing")
        + &by_name("shop", "Shop.test")
        + &caller("by-key", "methods = ['List']");
    let (ca, policy) = (files.write("ca", authority.pem()), files.write("policy", policy));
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

#[tokio::test]
async fn keygen_prints_a_key_and_an_entry_that_work_together() {
    let name = "the \"shop\"";
    let keygen = async || Setup::default().args([name]).run("keygen").await.stdout;
    let (output, files) = (keygen().await, Files::new());
    assert_ne!(output, keygen().await);
    let key = output.lines().find(|line| line.len() == 43).unwrap();
    let entry = format!("[[caller]]{}", output.split_once("[[caller]]").unwrap().1);
    let server = Setup::sandbox().args(["--policy", &files.write("policy", entry)]).start().await;
    server.key(key).update(json!({"accessToken": "sandbox-token"})).await.unwrap();
    assert_eq!(server.audit(0).await["caller"], name);
    assert_eq!(server.audit(0).await["caller_key"], sha256_hex(key).split_at(12).0);
}

#[tokio::test]
async fn keygen_appends_the_entry_and_prints_the_key_alone() {
    let files = Files::new();
    let append = async |name, path: &str| {
        Setup::default().args([name, "--append", path]).run("keygen").await
    };
    let old = caller("old", "methods = ['Update']").trim_end().to_owned();
    let wide = format!("\u{feff}{}", old.replace('\n', "\r\n"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect::<Vec<_>>();
    for path in [files.path("new"), files.write("unended", old), files.write("wide", wide)] {
        let key = append("shop", &path).await.stdout.trim_end().to_owned();
        let written = std::fs::read(&path).unwrap();
        assert!(key.len() == 43 && !String::from_utf8_lossy(&written).contains(&key));
        let server = Setup::sandbox().args(["--policy", &path]).start().await;
        server.key(&key).update(json!({"accessToken": "sandbox-token"})).await.unwrap();

        let second = append("shop", &path).await.stdout.trim_end().to_owned();
        server.logged("reloaded").await;
        for (index, key) in [key, second].iter().enumerate() {
            server.key(key).update(json!({"accessToken": "sandbox-token"})).await.unwrap();
            let line = server.audit(index + 1).await;
            assert_eq!(
                [&line["caller"], &line["caller_key"]],
                ["shop", sha256_hex(key).split_at(12).0]
            );
        }
    }
    assert_has(
        &append("shop", &files.write("closed", "caller = []")).await.stderr,
        "remove that line",
    );
}

#[tokio::test]
async fn keygen_changes_nothing_else_in_a_callers_entry() {
    let old = format!("'{}'", sha256_hex("old"));
    let cases = [
        format!("\u{feff}# Ours.\r\n[[caller]]\r\nname = 'shop' # Why.\r\nkey_sha256 = [{old}NEW] # Old.\r\n"),
        format!("caller = [{{ name = 'shop', key_sha256 = [{old}NEW] }}]\n"),
        "[[caller]]\nname = 'shop'\ncertificate = ['a.test']\nLINE\n[[caller]]\nname = 'b'\ncertificate = ['b.test']\n".into(),
    ];
    let files = Files::new();
    for case in cases {
        let path = files.write("policy", case.replace("NEW", "").replace("LINE", ""));
        let key = Setup::default().args(["shop", "--append", &path]).run("keygen").await.stdout;
        let hash = sha256_hex(key.trim_end());
        let expected = case
            .replace("NEW", &format!(", \"{hash}\""))
            .replace("LINE", &format!("key_sha256 = [\"{hash}\"]\n"));
        assert_eq!(std::fs::read_to_string(&path).unwrap(), expected);
        assert!(std::path::Path::new(&path).is_symlink());
    }
    let broken = files.write("policy", "[[caller]]\nname = 'shop'\noops = 1\n");
    let finished = Setup::default().args(["shop", "--append", &broken]).run("keygen").await;
    assert_eq!((finished.code, finished.stdout.as_str()), (Some(1), ""));
    assert!(!std::fs::read_to_string(broken).unwrap().contains("key_sha256"));
}

#[tokio::test]
async fn keygen_runs_in_parallel_lose_no_key() {
    let files = Files::new();
    let (new, linked) =
        (files.path("new"), files.write("linked", caller("first", "methods = ['Get']")));
    for path in [new, linked] {
        // Some runs add a caller, and the others add a key to one.
        let keygen = async |run: u8| {
            Setup::default()
                .args([&format!("caller-{}", run % 4), "--append", &path])
                .run("keygen")
                .await
        };
        let runs = futures_util::future::join_all((0..12).map(keygen)).await;
        let policy = std::fs::read_to_string(&path).unwrap();
        for run in runs {
            assert_eq!(run.code, Some(0), "{}", run.stderr);
            assert_has(&policy, &sha256_hex(run.stdout.trim()));
        }
    }
}
