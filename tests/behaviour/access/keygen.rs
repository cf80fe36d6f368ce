//! Making caller keys, and adding them to a policy.

use std::fs;

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn keygen_prints_a_key_and_an_entry_that_work_together() {
    let name = "the \"shop\"";
    let keygen = async || Setup::default().args([name]).run("keygen").await.stdout;
    let output = keygen().await;
    let files = Files::new();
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
        let written = fs::read(&path).unwrap();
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
            .replace('\u{feff}', "")
            .replace("NEW", &format!(", \"{hash}\""))
            .replace("LINE", &format!("key_sha256 = [\"{hash}\"]\n"));
        assert_eq!(fs::read_to_string(&path).unwrap(), expected);
        assert!(std::path::Path::new(&path).is_symlink());
    }
    let broken = files.write("policy", "[[caller]]\nname = 'shop'\noops = 1\n");
    let finished = Setup::default().args(["shop", "--append", &broken]).run("keygen").await;
    assert_eq!((finished.code, finished.stdout.as_str()), (Some(1), ""));
    assert!(!fs::read_to_string(broken).unwrap().contains("key_sha256"));
}

#[tokio::test]
async fn keygen_runs_in_parallel_lose_no_key() {
    let files = Files::new();
    let new = files.path("new");
    let linked = files.write("linked", caller("first", "methods = ['Get']"));
    for path in [new, linked] {
        // Some runs add a caller, and the others add a key to one.
        let keygen = async |run: u8| {
            Setup::default()
                .args([&format!("caller-{}", run % 4), "--append", &path])
                .run("keygen")
                .await
        };
        let runs = futures_util::future::join_all((0..12).map(keygen)).await;
        let policy = fs::read_to_string(&path).unwrap();
        for run in runs {
            assert_eq!(run.code, Some(0), "{}", run.stderr);
            assert_has(&policy, &sha256_hex(run.stdout.trim()));
        }
    }
}

#[tokio::test]
async fn keygen_changes_the_file_that_is_there_and_names_the_old_key() {
    let files = Files::new();
    let path = files.path("policy");
    let link = files.path("second name");
    let struck_out = "[[caller]]\nname = 'bare'\nkey_sha256 = ['', '#old']\n\
                      [[caller]]\nname = 'blank'\nkey_sha256 = ''\n\
                      [[caller]]\nname = 'commented'\nkey_sha256 = '#old'\n";
    fs::write(&path, caller("shop", "") + struck_out).unwrap();
    fs::hard_link(&path, &link).unwrap();
    let old = format!("the old key, caller_key={:.12}", sha256_hex("shop"));
    for (name, has_old_key) in
        [("shop", true), ("bare", false), ("blank", false), ("commented", false)]
    {
        let finished = Setup::default().args([name, "--append", &path]).run("keygen").await;
        let hash = sha256_hex(finished.stdout.trim());
        assert_has(&fs::read_to_string(&link).unwrap(), &hash);
        assert_has(&finished.stderr, &format!("the new key as caller_key={hash:.12}"));
        assert_eq!(finished.stderr.contains(&old), has_old_key);
        assert_eq!(finished.stderr.contains("old key"), has_old_key);
    }
}

#[tokio::test]
async fn keygen_leaves_things_as_they_were_if_it_cannot_write_everything() {
    let files = Files::new();
    // The limit is one block of 512 bytes, which leaves room for only part of a hash.
    let limited = Setup::default().after_shell("ulimit -f 1");
    let old = format!("{:#<500}", caller("shop", "methods = ['List']"));
    for name in ["shop", "new"] {
        let path = files.write("policy", &old);
        let finished = limited.clone().args([name, "--append", &path]).run("keygen").await;
        assert_eq!((finished.code, finished.stdout.as_str()), (Some(1), ""));
        assert_eq!(fs::read_to_string(path).unwrap(), old);
    }
    let path = files.path("new");
    let finished = limited.args([&"long".repeat(200), "--append", &path]).run("keygen").await;
    assert_eq!((finished.code, fs::exists(path).unwrap()), (Some(1), false));
}

#[tokio::test]
async fn keygen_runs_inside_a_script_that_has_locked_the_file() {
    let files = Files::new();
    let path = files.write("policy", caller("shop", ""));
    let held = fs::File::open(&path).unwrap();
    held.lock().unwrap();
    assert_eq!(
        Setup::default().args(["shop", "--append", &path]).run("keygen").await.code,
        Some(0)
    );
}
