//! Finds out whether the URL's host is a standalone server or part of a cluster.

use std::{collections::HashMap, sync::Arc};

use redis::{ErrorKind, ProtocolVersion, RedisConnectionInfo, RedisResult, Value};

use super::polls::Question;
use crate::store::redis::{
    address::{Address, Node},
    cause::Cause,
    connection::connect,
};

/// The answer is `None` if the server does not say, as a proxy may not.
pub struct IsCluster(pub Arc<Address>, pub Node);

impl Question<Option<bool>> for IsCluster {
    async fn ask(&mut self) -> Result<Option<bool>, Cause> {
        let login = self.0.login.clone().set_db(0).set_protocol(ProtocolVersion::RESP2);
        let mode = match self.mode(&login).await {
            // A sentinel with no password rejects any login. Try again without one, so that the error
            // says that the server is a sentinel instead of blaming the password.
            Err(error) if error.kind() == ErrorKind::AuthenticationFailed => {
                let mode = self.mode(&RedisConnectionInfo::default()).await;
                mode.ok().filter(|mode| mode.as_deref() == Some("sentinel")).ok_or(error)
            }
            mode => mode,
        };
        match mode.map_err(|error| Cause::of_connecting(&error, &login))?.as_deref() {
            Some("sentinel") => Err(Cause {
                text: "the server is a sentinel".into(),
                advice: "Write AUTHLETE_GRPC_STORE_URL as redis+sentinel://HOST:PORT/PRIMARY-NAME.",
            }),
            mode => Ok(mode.map(|mode| mode == "cluster")),
        }
    }
}

impl IsCluster {
    /// Returns `standalone`, `cluster` or `sentinel`. It uses `HELLO`, which no ACL can deny.
    async fn mode(&self, login: &RedisConnectionInfo) -> RedisResult<Option<String>> {
        let mut connection = connect(&self.0, &self.1, login).await?;
        let mut hello: HashMap<String, Value> =
            match redis::cmd("HELLO").query_async(&mut connection).await {
                Err(error) if error.is_io_error() || error.code() == Some("NOAUTH") => {
                    return Err(error);
                }
                reply => reply.unwrap_or_default(),
            };
        Ok(hello.remove("mode").and_then(|mode| redis::from_redis_value(mode).ok()))
    }
}
