//! Ways to find out whether the server works with a Redis deployment.

use super::{
    redis::{LOGIN, Redis},
    *,
};

/// Runs `check` with this store, and returns its exit code and all its output.
pub async fn check(url: &str) -> (Option<i32>, String) {
    let finished = Setup::sandbox().store(url).run("check").await;
    (finished.code, finished.stdout + &finished.stderr)
}

#[track_caller]
pub fn assert_verdict((code, output): (Option<i32>, String), expected: i32, said: &str) {
    assert_eq!(code, Some(expected), "{output}");
    assert_has(&output, said);
}

/// Asserts that `check` passes, and that edits with idempotency keys run once.
pub async fn assert_works(url: &str) {
    assert_verdict(check(url).await, 0, "OK: the settings are valid, the store works");
    let upstream = Upstream::granting().await;
    let server = Setup::v3(&upstream.url).store(url).start().await;
    for number in 0..30 {
        assert_eq!(warnings(&server.update(idempotent_edit(number)).await.unwrap()), [""; 0]);
        assert_eq!(server.update(idempotent_edit(number)).await.unwrap()["replayed"], true);
    }
    assert_eq!(upstream.count(), 60);
    assert!(!server.stop().await.contains("WARN"));
}

/// Creates the ACL user from `docs/store.md` on each server, and returns `url` with that login.
pub async fn as_documented_user<'a>(
    servers: impl IntoIterator<Item = &'a Redis>,
    url: &str,
) -> String {
    let manual = include_str!("../../../docs/store.md");
    let line = manual.lines().find_map(|line| line.strip_prefix("ACL ")).unwrap();
    for server in servers {
        server.query::<()>("ACL", Vec::from_iter(line.split(' '))).await;
        server.query::<()>("SCRIPT", "FLUSH").await;
    }
    url.replace(LOGIN, "authlete-grpc:YOUR-PASSWORD@")
}
