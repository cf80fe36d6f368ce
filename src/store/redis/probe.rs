//! Tests whether a connection leads to a real primary that runs our scripts.

use std::collections::HashMap;

use redis::{RedisResult, Value};
use tokio::time::{Instant, sleep};

use super::{
    cause::Cause,
    connection::Session,
    link::Link,
    locks::probe_script,
    script::is_transient_refusal,
    timing::{PROBE_PATIENCE, REFUSAL_PAUSE},
};
use crate::store::Key;

/// `choose_key` gives a lock key that the server should serve. It is called again after a transient
/// refusal, so that one hash slot which is moving does not fail the probe.
pub async fn probe(
    session: &Session,
    link: &Link,
    choose_key: impl Fn() -> Key,
) -> Result<(), Cause> {
    let give_up = Instant::now() + PROBE_PATIENCE;
    while let Err(error) = session.run::<()>(&probe_script(link, choose_key())).await {
        if !is_transient_refusal(&error) || Instant::now() > give_up {
            return Err(Cause::of(&error, &session.address.login));
        }
        sleep(REFUSAL_PAUSE).await;
    }
    // A replica can be set to take writes, but no other server would see them.
    match role(session).await {
        Ok(Some(role)) if role == "replica" || role == "slave" => Err(Cause::replica()),
        Err(error) if error.is_io_error() => Err(Cause::of(&error, &session.address.login)),
        _ => Ok(()),
    }
}

/// `HELLO` comes first, because no ACL can deny it. Behind a proxy, neither command may work.
async fn role(session: &Session) -> RedisResult<Option<String>> {
    let role = match session.query::<HashMap<String, Value>>("HELLO", &[]).await {
        Err(error) if !error.is_io_error() => {
            session.query::<Vec<Value>>("ROLE", &[]).await?.into_iter().next()
        }
        hello => hello?.remove("role"),
    };
    Ok(role.and_then(|role| redis::from_redis_value(role).ok()))
}
