//! A thousand edits of fifty tokens at once, through the faulty proxy.

use crate::support::{
    faulty::Proxy,
    many_edits::{EDITS, edit_and_verify, setup},
    redis::Redis,
    store::{Store, on_both_stores},
    *,
};

on_both_stores!(no_edit_undoes_another);

async fn no_edit_undoes_another(store: Store) {
    let (proxy, upstream) = Proxy::start(Step::status(504).after(100)).await;
    let replicas = store.replicas(setup(&upstream)).await;
    let succeeded = edit_and_verify(&proxy, &replicas).await;
    assert!((500..EDITS).contains(&succeeded), "{succeeded}");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn on_redis_a_restart_under_load_undoes_no_edit() {
    let (proxy, upstream) = Proxy::start(Step::status(504).after(100)).await;
    let mut redis = Redis::start(&[]).await;
    let replicas = redis.replicas(setup(&upstream)).await;
    let restarts = async {
        for requests in [1200, 1800] {
            upstream.received(requests).await;
            redis.restart().await;
        }
    };
    let (succeeded, ()) = tokio::join!(edit_and_verify(&proxy, &replicas), restarts);
    assert!((500..EDITS).contains(&succeeded), "{succeeded}");
    replicas.0[0].nth_logged("the store is connected", 2).await;
}
