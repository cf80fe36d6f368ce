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

/// Waits until the metric `store_down` has this value.
pub async fn store_down_becomes(server: &Server, value: u8) {
    let is_reached =
        async || (server.metric("store_down").await? == f64::from(value)).then_some(());
    eventually("store_down", is_reached).await;
}

/// A server with metrics that uses the store at `url`, in front of an Authlete that grants everything.
pub async fn connected_to(url: &str) -> (Upstream, Server) {
    let upstream = Upstream::granting().await;
    let setup = Setup::v3(&upstream.url).args(["--metrics-listen", "127.0.0.1:0"]);
    let server = setup.store(url).start().await;
    server.logged("the store is connected").await;
    (upstream, server)
}

/// The `id` in the metric `store_info`.
pub async fn store_id(server: &Server) -> String {
    eventually("store_info", async || {
        let metrics = server.metrics().await;
        let series = metrics.split(r#"authlete_grpc_store_info{id=""#).skip(1);
        let ids: Vec<_> = series.map(|rest| rest.split_once("\"} 1\n").unwrap().0).collect();
        assert!(ids.len() <= 1, "{ids:?}");
        ids.first().map(|id| id.to_string())
    })
    .await
}
