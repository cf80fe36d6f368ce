//! Reads an HTTP/2 server's stream limit, which reqwest does not tell.

use h2::Ping;
use hyper_util::rt::TokioIo;
use tokio::sync::mpsc;
use tower::{BoxError, util::MapResultLayer};

use super::ClientSettings;

/// Has reqwest open a connection, so that it goes the way of all others, then
/// takes that away and greets the server itself.
pub async fn streams(settings: &ClientSettings) -> Option<usize> {
    let (hand_over, mut handed) = mpsc::channel(1);
    let take = MapResultLayer::new(move |connection: Result<_, BoxError>| {
        let _ = hand_over.try_send(connection?);
        Err(BoxError::from("the connection is taken"))
    });
    let _ = settings
        .client()
        .connector_layer(take)
        .build()
        .ok()?
        .get(settings.base.clone())
        .send()
        .await;

    let (_requests, mut connection) =
        h2::client::handshake(TokioIo::new(handed.try_recv().ok()?)).await.ok()?;
    let mut pings = connection.ping_pong()?;
    // A server's settings come before its answer to anything.
    tokio::select! {
        _ = &mut connection => None,
        pong = pings.ping(Ping::opaque()) => pong.ok(),
    }?;
    Some(connection.max_concurrent_send_streams())
}
