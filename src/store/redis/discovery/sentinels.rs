//! Asks the sentinels for the primary, as Redis's specification for Sentinel clients says.
//!
//! During a failover the sentinels disagree, and the old primary still takes writes. So all of them
//! are asked, and the answer with the highest configuration epoch wins. Each is asked by its own
//! task, so that one which hangs cannot delay the others' answers.

use std::{collections::HashMap, sync::Arc, time::Duration};

use redis::{
    ErrorKind, RedisConnectionInfo, RedisError, RedisResult, Value, aio::MultiplexedConnection,
};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    reload::Watched,
    store::redis::{Address, Cause, address::Node, connection::connect},
};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const RECONNECT_INTERVAL: Duration = Duration::from_secs(1);

/// How long the first look-up waits for the other sentinels, once one has named a primary.
const WAIT_FOR_OTHERS: Duration = Duration::from_millis(250);

/// If the sentinel with the highest epoch falls silent, the others get this long to catch up. After
/// that a lower epoch is believed, because sentinels that are set up anew count from 0.
const CATCH_UP_TIME: Duration = Duration::from_secs(10);

#[derive(Clone)]
struct Answer {
    primary: Node,
    epoch: u64,
    at: Instant,
}

/// A sentinel's latest answer or failure, or `None` before its first.
type Latest = Option<Result<Answer, Cause>>;

pub struct Sentinels {
    /// One entry for each sentinel in the URL.
    latest: watch::Receiver<Vec<Latest>>,
    believed: Option<Answer>,
    _tasks: Vec<AbortOnDropHandle<()>>,
}

impl Sentinels {
    pub fn follow(address: &Arc<Address>, password: &Option<Arc<Watched<String>>>) -> Self {
        let (sender, latest) = watch::channel(vec![None; address.nodes.len()]);
        let tasks = address.nodes.iter().cloned().enumerate().map(|(index, node)| {
            let sentinel =
                Sentinel { address: Arc::clone(address), node, password: password.clone() };
            let sender = sender.clone();
            AbortOnDropHandle::new(tokio::spawn(sentinel.poll(move |answer| {
                sender.send_modify(|all| {
                    all.get_mut(index).map(|latest| latest.replace(answer));
                });
            })))
        });
        Self { latest, believed: None, _tasks: tasks.collect() }
    }

    pub async fn primary(&mut self) -> Result<Node, Cause> {
        if self.believed.is_none() {
            let have_all_ended = |all: &Vec<Latest>| all.iter().all(Option::is_some);
            let has_any_answered = |all: &Vec<Latest>| all.iter().flatten().any(Result::is_ok);
            let _ = self.latest.wait_for(|all| has_any_answered(all) || have_all_ended(all)).await;
            let _ = timeout(WAIT_FOR_OTHERS, self.latest.wait_for(have_all_ended)).await;
        }
        let all = self.latest.borrow();
        let Some(newest) = all.iter().flatten().flatten().max_by_key(|answer| answer.epoch) else {
            // The failure of a sentinel that was reached says more than that of one which is down.
            let causes = all.iter().flatten().filter_map(|latest| latest.as_ref().err());
            let cause = causes.min_by_key(|cause| cause.is_unreachable()).cloned();
            return Err(cause.unwrap_or_else(|| Cause::new("no sentinel has answered")));
        };
        self.believed.take_if(|old| old.epoch <= newest.epoch || old.at.elapsed() > CATCH_UP_TIME);
        Ok(self.believed.get_or_insert_with(|| newest.clone()).primary.clone())
    }
}

struct Sentinel {
    address: Arc<Address>,
    node: Node,
    password: Option<Arc<Watched<String>>>,
}

impl Sentinel {
    /// Asks this sentinel for ever, and passes each answer or failure to `publish`.
    async fn poll(self, publish: impl Fn(Result<Answer, Cause>)) {
        let password = || self.password.as_deref().map(Watched::get);
        loop {
            let password_in_use = password();
            match self.log_in(password_in_use.as_deref()).await {
                Ok(mut connection) => {
                    while password() == password_in_use
                        && let Ok(answer) = self.ask(&mut connection).await
                    {
                        publish(Ok(answer));
                        sleep(POLL_INTERVAL).await;
                    }
                }
                Err(cause) => {
                    publish(Err(cause));
                    sleep(RECONNECT_INTERVAL).await;
                }
            }
        }
    }

    /// Returns a connection on which the sentinel answers. Sentinels may have other users than
    /// Redis, or none, so this tries the URL's user, the default user, and then no login.
    async fn log_in(&self, own_password: Option<&String>) -> Result<MultiplexedConnection, Cause> {
        let url = &self.address.login;
        let mut logins = vec![RedisConnectionInfo::default()];
        if let Some(password) = own_password.map(String::as_str).or(url.password()) {
            let default_user = RedisConnectionInfo::default().set_password(password);
            logins.push(default_user.clone());
            logins.extend(url.username().map(|user| default_user.set_username(user)));
        }
        let mut failures = Vec::new();
        for login in logins.into_iter().rev() {
            let attempt = async {
                let mut connection = connect(&self.address, &self.node, login.clone()).await?;
                self.ask(&mut connection).await.map(|_| connection)
            };
            match attempt.await {
                Ok(connection) => return Ok(connection),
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

    async fn ask(&self, connection: &mut MultiplexedConnection) -> RedisResult<Answer> {
        let name = self.address.primary_name.as_deref().unwrap_or_default();
        // Only the second command names a new primary from the moment of its promotion.
        let mut commands = redis::pipe();
        commands.cmd("SENTINEL").arg(("MASTER", name));
        commands.cmd("SENTINEL").arg(("GET-MASTER-ADDR-BY-NAME", name));
        let (mut state, primary): (HashMap<String, Value>, Node) =
            commands.query_async(connection).await?;
        let epoch = redis::from_redis_value(state.remove("config-epoch").unwrap_or(Value::Int(0)))?;
        Ok(Answer { primary, epoch, at: Instant::now() })
    }
}

fn is_about_login(error: &RedisError) -> bool {
    let text = error.to_string();
    error.kind() == ErrorKind::AuthenticationFailed
        || ["NOAUTH", "WRONGPASS", "without any password"].iter().any(|word| text.contains(word))
}
