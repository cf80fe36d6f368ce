//! Reads an HTTP/2 server's stream limit, which reqwest does not tell.

use h2::Ping;
use hyper_util::rt::TokioIo;
use tokio::sync::mpsc;
use tower::{BoxError, util::MapResultLayer};

use super::{dial::KeptForLater, settings::ClientSettings};

/// Has reqwest open a connection, so that it uses the same proxy and TLS settings.
/// Then takes the connection over, and reads the server's SETTINGS frame.
pub async fn streams(settings: &ClientSettings) -> Option<usize> {
    let (hand_over, mut handed) = mpsc::channel(1);
    let take = MapResultLayer::new(move |connection: Result<_, BoxError>| {
        let _ = hand_over.try_send(connection?);
        Err(BoxError::from(KeptForLater))
    });
    let client = settings.client().connector_layer(take).build().ok()?;
    let _ = client.get(settings.base.clone()).send().await;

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
