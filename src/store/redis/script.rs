//! Runs a Lua script, and says what its failure proves.

use redis::{
    Arg, Cmd, FromRedisValue, RedisError, RedisResult, ToRedisArgs, aio::MultiplexedConnection,
    cluster_routing::Slot,
};

/// The error codes with which Redis refuses a script while it moves a hash slot, changes its primary
/// or starts. The same script may succeed a moment later.
const TRANSIENT_REFUSALS: [&str; 7] =
    ["MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN", "LOADING", "MASTERDOWN", "READONLY"];

/// The other codes that Redis gives only before a script has written anything.
const OTHER_REFUSALS: [&str; 7] =
    ["NOAUTH", "NOPERM", "NOSCRIPT", "BUSY", "OOM", "NOREPLICAS", "MISCONF"];

pub struct Script {
    code: &'static str,
    hash: String,
}

impl Script {
    pub fn new(code: &'static str) -> Self {
        Self { code, hash: redis::Script::new(code).get_hash().into() }
    }
}

/// The Redis keys of a script, which are all in one hash slot.
pub struct ScriptKeys {
    pub names: Vec<String>,
    pub slot: Slot,
}

/// A script with its Redis keys and arguments.
pub struct ScriptCall {
    pub slot: Slot,
    script: &'static Script,
    evalsha: Cmd,
}

impl ScriptCall {
    pub fn new(script: &'static Script, keys: &ScriptKeys, arguments: impl ToRedisArgs) -> Self {
        // That is room for any script's arguments, except for a record.
        let mut evalsha = Cmd::with_capacity(16, 1000);
        evalsha.arg(("EVALSHA", &script.hash, keys.names.len(), &keys.names, arguments));
        Self { slot: keys.slot, script, evalsha }
    }

    pub async fn run<T: FromRedisValue>(&self, to: &MultiplexedConnection) -> RedisResult<T> {
        match self.evalsha.query_async(&mut to.clone()).await {
            // Boxed, so that a script which Redis has does not carry this state.
            Err(error) if error.code() == Some("NOSCRIPT") => Box::pin(self.load_and_run(to)).await,
            reply => reply,
        }
    }

    /// Runs a script that Redis may not have. An ACL or a proxy needs to allow only one of the two ways.
    pub async fn load_and_run<T: FromRedisValue>(
        &self,
        to: &MultiplexedConnection,
    ) -> RedisResult<T> {
        let to = &mut to.clone();
        let mut eval = redis::cmd("EVAL").arg(self.script.code).take();
        for argument in self.evalsha.args_iter().skip(2) {
            if let Arg::Simple(bytes) = argument {
                eval.arg(bytes);
            }
        }
        match eval.query_async(to).await {
            Err(error) if is_denied(&error) => {
                redis::cmd("SCRIPT").arg("LOAD").arg(self.script.code).exec_async(to).await?;
                self.evalsha.query_async(to).await
            }
            reply => reply,
        }
    }
}

/// Whether the server's ACL denies the command, or the server lacks it.
pub fn is_denied(error: &RedisError) -> bool {
    error.code() == Some("NOPERM")
        || error.detail().is_some_and(|text| text.starts_with("unknown command"))
}

/// Whether `error` proves that a script changed nothing. Any other error leaves doubt. For example,
/// a proxy reports its own timeout as an error, and Redis may still run the script afterwards.
pub fn is_refusal(error: &RedisError) -> bool {
    is_transient_refusal(error) || has_code(error, &OTHER_REFUSALS) || is_denied(error)
}

pub fn is_transient_refusal(error: &RedisError) -> bool {
    has_code(error, &TRANSIENT_REFUSALS)
}

fn has_code(error: &RedisError, codes: &[&str]) -> bool {
    // Redis 6.2 wraps an error from inside a script, as in `ERR Error running script ...: -OOM ...`.
    let wrapped = error.detail().filter(|text| text.starts_with("Error running script"));
    let wrapped = wrapped.and_then(|text| text.split_once(": -")?.1.split(' ').next());
    wrapped.or(error.code()).is_some_and(|code| codes.contains(&code))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_known_refusal_proves_that_a_script_did_not_run() {
        let in_6_2 = "ERR Error running script (call to f_0a): @user_script:1: @user_script: 1:";
        // The columns are the reply, whether it is a refusal, and whether it is a transient one.
        for (reply, refused, transient) in [
            ("MOVED 1 127.0.0.1:6379", true, true),
            ("ASK 1 127.0.0.1:6379", true, true),
            ("TRYAGAIN Multiple keys request during rehashing of slot", true, true),
            ("CLUSTERDOWN The cluster is down", true, true),
            ("LOADING Valkey is loading the dataset in memory", true, true),
            ("MASTERDOWN Link with MASTER is down", true, true),
            ("READONLY You can't write against a read only replica.", true, true),
            (&format!("{in_6_2} -READONLY You can't write"), true, true),
            (&format!("{in_6_2} -OOM command not allowed"), true, false),
            ("OOM command not allowed when used memory > 'maxmemory'.", true, false),
            ("NOAUTH Authentication required.", true, false),
            ("NOPERM No permissions to access a key", true, false),
            ("NOSCRIPT No matching script.", true, false),
            ("BUSY Redis is busy running a script.", true, false),
            ("NOREPLICAS Not enough good replicas to write.", true, false),
            ("MISCONF Redis is configured to save RDB snapshots", true, false),
            ("ERR unknown command 'EVALSHA'", true, false),
            (&format!("{in_6_2} WRONGTYPE Operation against a key"), false, false),
            ("WRONGTYPE Operation against a key", false, false),
            ("ERR ACL failure in script: User u has no permissions", false, false),
            ("upstream failure", false, false),
            ("ERR Connection timed out", false, false),
        ] {
            let value = redis::parse_redis_value(format!("-{reply}\r\n").as_bytes()).unwrap();
            let error = value.extract_error().unwrap_err();
            assert_eq!(
                (is_refusal(&error), is_transient_refusal(&error)),
                (refused, transient),
                "{reply}"
            );
        }
    }
}
