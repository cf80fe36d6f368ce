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

/// How much a login may learn from a sentinel.
#[derive(Clone, Copy, PartialEq)]
pub enum Insight {
    /// Only the sentinel's record of the primary. On the sentinel that leads a failover, that names
    /// the old primary for several seconds after the promotion.
    Record,
    /// Only the address, which changes at the moment of the promotion. The epoch then counts as 0.
    Address,
    Both,
}

#[derive(Clone, PartialEq)]
pub struct SentinelAnswer {
    pub named: Named,
    pub insight: Insight,
}

pub struct Sentinel {
    context: DiscoveryContext,
    node: Node,
    login: Option<Login>,
}

struct Login {
    connection: MultiplexedConnection,
    /// The sentinels' own password at the time of the login.
    own_password: Option<Arc<String>>,
    /// What it gave at that time. If that changes, another login may now be better.
    insight: Insight,
}

impl Question<SentinelAnswer> for Sentinel {
    async fn ask(&mut self) -> Result<SentinelAnswer, Cause> {
        let own_password = self.context.sentinel_password.as_deref().map(Watched::get);
        if let Some(login) = &self.login
            && login.own_password == own_password
            && let Ok(answer) = self.ask_on(login.connection.clone()).await
            && answer.insight == login.insight
        {
            return Ok(answer);
        }
        self.login = None;
        let (connection, answer) = self.log_in(own_password.as_deref()).await?;
        self.login = Some(Login { connection, own_password, insight: answer.insight });
        Ok(answer)
    }
}

impl Sentinel {
    pub fn new(context: &DiscoveryContext, node: &Node) -> Self {
        Self { context: context.clone(), node: node.clone(), login: None }
    }

    /// Returns a connection on which the sentinel answers, and its answer. Sentinels may have other
    /// users than Redis, or none, so this tries the URL's user, the default user, and then no login.
    /// Their rights may differ too, so it keeps the most useful login.
    async fn log_in(
        &self,
        own_password: Option<&String>,
    ) -> Result<(MultiplexedConnection, SentinelAnswer), Cause> {
        let url = &self.context.address.login;
        let mut logins = vec![RedisConnectionInfo::default()];
        if let Some(password) = own_password.map(String::as_str).or(url.password()) {
            let default_user = RedisConnectionInfo::default().set_password(password);
            logins.push(default_user.clone());
            logins.extend(url.username().map(|user| default_user.set_username(user)));
        }
        let mut failures = Vec::new();
        let mut best: Option<(_, SentinelAnswer)> = None;
        for login in logins.into_iter().rev() {
            let attempt = async {
                let connection = connect(&self.context.address, &self.node, &login).await?;
                self.ask_on(connection.clone()).await.map(|answer| (connection, answer))
            };
            match attempt.await {
                Ok((connection, answer)) if answer.insight == Insight::Both => {
                    return Ok((connection, answer));
                }
                Ok((connection, answer)) => {
                    if best.is_none() || answer.insight == self.second_best() {
                        best = Some((connection, answer));
                    }
                }
                Err(error) if error.is_io_error() => {
                    return best.ok_or_else(|| Cause::of_sentinel(&error, &login));
                }
                Err(error) => {
                    failures.push((is_about_login(&error), Cause::of_sentinel(&error, &login)))
                }
            }
        }
        // All logins but one are expected to be refused, so prefer any other failure.
        let most_useful = failures.into_iter().min_by_key(|(is_about_login, _)| *is_about_login);
        best.ok_or_else(|| {
            most_useful.map_or_else(|| Cause::new("there is no login"), |(_, cause)| cause)
        })
    }

    /// A lone sentinel must give the address, or a failover is noticed late. Among several, the others
    /// make up for that, and the epoch is needed to tell which of them is stale.
    fn second_best(&self) -> Insight {
        if self.context.address.nodes.len() == 1 { Insight::Address } else { Insight::Record }
    }

    async fn ask_on(&self, mut connection: MultiplexedConnection) -> RedisResult<SentinelAnswer> {
        let name = self.context.address.primary_name.as_deref().unwrap_or_default();
        // The epoch is read first. In the other order, an old address could get a new epoch.
        let record = match read_record(name, &mut connection).await {
            Err(error) if !is_denied(&error) => return Err(error),
            record => record,
        };
        let address = sentinel_command(&["GET-MASTER-ADDR-BY-NAME", name]);
        let (named, insight) =
            match (address.query_async::<Option<Node>>(&mut connection).await, record) {
                (Ok(primary), Ok(record)) => {
                    let epoch = number(&record, "config-epoch").unwrap_or(0);
                    (primary.map(|primary| Named { primary, epoch }), Insight::Both)
                }
                (Ok(primary), Err(_)) => {
                    (primary.map(|primary| Named { primary, epoch: 0 }), Insight::Address)
                }
                (Err(error), Ok(record)) if is_denied(&error) => {
                    (named_by(&record), Insight::Record)
                }
                (Err(error), _) => return Err(error),
            };
        Ok(SentinelAnswer { named: named.ok_or_else(no_such_primary)?, insight })
    }
}

/// What a sentinel knows of one primary.
type Fields = HashMap<String, String>;

fn sentinel_command(arguments: &[&str]) -> redis::Cmd {
    redis::cmd("SENTINEL").arg(arguments).take()
}

/// The error has the sentinels' own words, so that `Cause` knows it.
fn no_such_primary() -> RedisError {
    (ErrorKind::Client, "No such master").into()
}

/// Reads the record of the primary `name`, with whichever of two commands the ACL allows.
async fn read_record(name: &str, connection: &mut MultiplexedConnection) -> RedisResult<Fields> {
    match sentinel_command(&["MASTER", name]).query_async(connection).await {
        Err(error) if is_denied(&error) => {
            let all: Vec<Fields> = sentinel_command(&["MASTERS"]).query_async(connection).await?;
            let is_wanted = |record: &Fields| record.get("name").is_some_and(|own| own == name);
            all.into_iter().find(is_wanted).ok_or_else(no_such_primary)
        }
        record => record,
    }
}

fn named_by(record: &Fields) -> Option<Named> {
    // The sentinel that leads a failover records the new epoch with the old address.
    let is_stale = record.get("flags")?.contains("failover_in_progress");
    let epoch = number(record, "config-epoch").filter(|_| !is_stale).unwrap_or(0);
    Some(Named { primary: (record.get("ip")?.clone(), number(record, "port")?), epoch })
}

fn number<T: std::str::FromStr>(state: &Fields, name: &str) -> Option<T> {
    state.get(name)?.parse().ok()
}

fn is_about_login(error: &RedisError) -> bool {
    let text = error.to_string();
    error.kind() == ErrorKind::AuthenticationFailed
        || ["NOAUTH", "WRONGPASS", "without any password"].iter().any(|word| text.contains(word))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_records_epoch_counts_unless_a_failover_is_under_way() {
        for (flags, epoch) in
            [("master", 7), ("s_down,master", 7), ("master,failover_in_progress", 0)]
        {
            let fields = [("ip", "old"), ("port", "6379"), ("config-epoch", "7"), ("flags", flags)];
            let record = Fields::from(fields.map(|(name, value)| (name.into(), value.into())));
            let named = named_by(&record).unwrap();
            assert_eq!((named.primary, named.epoch), (("old".into(), 6379), epoch), "{flags}");
        }
    }
}
