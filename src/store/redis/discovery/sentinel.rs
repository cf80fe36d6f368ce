//! Logs in to one sentinel, and asks it for the primary.

use std::{collections::HashMap, sync::Arc};

use redis::{ErrorKind, RedisConnectionInfo, RedisError, RedisResult, aio::MultiplexedConnection};

use super::{context::DiscoveryContext, polls::Question};
use crate::{
    reload::Watched,
    store::redis::{address::Node, cause::Cause, connection::connect, script::is_denied},
};

/// The primary that a sentinel names, and the configuration epoch in which it became that.
#[derive(Clone, PartialEq)]
pub struct Named {
    pub primary: Node,
    pub epoch: u64,
}

pub struct Sentinel {
    context: DiscoveryContext,
    node: Node,
    /// The open connection, and the sentinels' own password at the time when it was opened.
    connection: Option<(MultiplexedConnection, Option<Arc<String>>)>,
}

impl Question<Named> for Sentinel {
    async fn ask(&mut self) -> Result<Named, Cause> {
        let password = self.context.sentinel_password.as_deref().map(Watched::get);
        if let Some((connection, used)) = &self.connection
            && *used == password
            && let Ok(named) = self.ask_on(connection.clone()).await
        {
            return Ok(named);
        }
        self.connection = None;
        let (connection, named) = self.log_in(password.as_deref()).await?;
        self.connection = Some((connection, password));
        Ok(named)
    }
}

impl Sentinel {
    pub fn new(context: &DiscoveryContext, node: &Node) -> Self {
        Self { context: context.clone(), node: node.clone(), connection: None }
    }

    /// Returns a connection on which the sentinel answers, and its answer. Sentinels may have other
    /// users than Redis, or none, so this tries the URL's user, the default user, and then no login.
    async fn log_in(
        &self,
        own_password: Option<&String>,
    ) -> Result<(MultiplexedConnection, Named), Cause> {
        let url = &self.context.address.login;
        let mut logins = vec![RedisConnectionInfo::default()];
        if let Some(password) = own_password.map(String::as_str).or(url.password()) {
            let default_user = RedisConnectionInfo::default().set_password(password);
            logins.push(default_user.clone());
            logins.extend(url.username().map(|user| default_user.set_username(user)));
        }
        let mut failures = Vec::new();
        for login in logins.into_iter().rev() {
            let attempt = async {
                let connection = connect(&self.context.address, &self.node, &login).await?;
                self.ask_on(connection.clone()).await.map(|named| (connection, named))
            };
            match attempt.await {
                Ok(answered) => return Ok(answered),
                Err(error) if error.is_io_error() => {
                    return Err(Cause::of_sentinel(&error, &login));
                }
                Err(error) => {
                    failures.push((is_about_login(&error), Cause::of_sentinel(&error, &login)))
                }
            }
        }
        // All logins but one are expected to be refused, so prefer any other failure.
        let most_useful = failures.into_iter().min_by_key(|(is_about_login, _)| *is_about_login);
        Err(most_useful.map_or_else(|| Cause::new("there is no login"), |(_, cause)| cause))
    }

    async fn ask_on(&self, mut connection: MultiplexedConnection) -> RedisResult<Named> {
        let name = self.context.address.primary_name.as_deref().unwrap_or_default();
        let sentinel = |arguments: &[&str]| redis::cmd("SENTINEL").arg(arguments).take();
        let asked = async {
            let state: Fields = sentinel(&["MASTER", name]).query_async(&mut connection).await?;
            // Only this command names a new primary from the moment of its promotion.
            let primary =
                sentinel(&["GET-MASTER-ADDR-BY-NAME", name]).query_async(&mut connection).await?;
            Ok(Named { primary, epoch: number(&state, "config-epoch").unwrap_or(0) })
        };
        match asked.await {
            Err(error) if is_denied(&error) => {
                let all: Vec<Fields> = sentinel(&["MASTERS"]).query_async(&mut connection).await?;
                let state =
                    all.iter().find(|state| state.get("name").is_some_and(|own| own == name));
                state
                    .and_then(from_list)
                    .ok_or_else(|| (ErrorKind::Client, "No such master").into())
            }
            named => named,
        }
    }
}

/// What a sentinel knows of one primary.
type Fields = HashMap<String, String>;

/// Reads an entry of `SENTINEL MASTERS`, which is the only command that some ACLs allow.
fn from_list(state: &Fields) -> Option<Named> {
    // The sentinel that leads a failover lists the new epoch with the old address.
    let is_stale = state.get("flags")?.contains("failover_in_progress");
    let epoch = number(state, "config-epoch").filter(|_| !is_stale).unwrap_or(0);
    Some(Named { primary: (state.get("ip")?.clone(), number(state, "port")?), epoch })
}

fn number<T: std::str::FromStr>(state: &Fields, name: &str) -> Option<T> {
    state.get(name)?.parse().ok()
}

fn is_about_login(error: &RedisError) -> bool {
    let text = error.to_string();
    error.kind() == ErrorKind::AuthenticationFailed
        || ["NOAUTH", "WRONGPASS", "without any password"].iter().any(|word| text.contains(word))
}
