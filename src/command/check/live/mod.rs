//! `check --live`: tries what this service assumes of Authlete, on a throwaway token.

mod assumptions;
mod scenario;
mod token;

use std::{
    io::{self, Write},
    time::Duration,
};

use tokio_util::sync::CancellationToken;

use self::{
    assumptions::{ASSUMPTIONS, Finding},
    token::Throwaway,
};
use crate::{
    authlete::{Client, Error, Kind},
    command::signal,
    task,
};

/// Whose token to create.
pub struct Options {
    pub client_id: i64,
    pub scope: String,
}

/// Returns the failures, and how many assumptions differ that edits do not rest on.
pub async fn run(
    client: &Client,
    options: &Options,
    timeout: Duration,
) -> io::Result<(Vec<String>, u64)> {
    // A signal ends the scenario after its current request, and never the process,
    // so that the token is still deleted.
    let (stop_requested, interrupted) = (signal::stop_requested()?, CancellationToken::new());
    signal::survive_the_rest()?;
    let interrupt = interrupted.clone();
    task::spawn("listening for signals", async move {
        stop_requested.await;
        interrupt.cancel();
    });

    let mut token = Throwaway::new(client, options, timeout, interrupted.clone())?;
    let findings = match token.create().await {
        Ok(created) => scenario::run(&mut token, &created).await,
        Err(error) => Err(creation_failure(&error)),
    };
    let (mut failures, mut warnings) = (Vec::from_iter(findings.as_ref().err().cloned()), 0);
    failures.extend(token.delete().await.err());

    let mut lines = String::new();
    for ((assumption, finding), number) in
        ASSUMPTIONS.iter().zip(findings.iter().flatten()).zip(1..)
    {
        let (verdict, note) = match finding {
            Finding::Holds => ("holds", String::new()),
            Finding::Differs(seen) => ("differs", format!(" Seen: {seen}. {}", assumption.harm)),
            Finding::NotTried(cause) => ("not tried", format!(" Cause: {cause}.")),
        };
        lines += &format!("{verdict:<9} {number:>2}. {}{note}\n", assumption.text);
        match finding {
            Finding::Holds => {}
            Finding::Differs(cause) | Finding::NotTried(cause) if assumption.edits_rest_on_it => {
                failures.push(format!(
                    "edits rest on assumption {number}, which is not shown to hold: {cause}\n  \
                     Until it is, use only whole sets of scopes and properties."
                ))
            }
            Finding::Differs(_) => warnings += 1,
            Finding::NotTried(_) => {}
        }
    }
    if interrupted.is_cancelled() {
        failures.push("the live check was interrupted".into());
    }
    // Whether or not anyone reads this, the failures must still be reported.
    let _ = io::stdout().write_all(lines.as_bytes());
    Ok((failures, warnings))
}

fn creation_failure(error: &Error) -> String {
    let advice = match error.kind {
        Kind::BadRequest => {
            "Check --client-id and --scope. Authlete's message says which is wrong."
        }
        Kind::Forbidden | Kind::AccessDenied | Kind::Unauthorized => {
            "Give the credential in AUTHLETE_SERVICE_ACCESSTOKEN the right to create tokens."
        }
        _ => "Check --client-id and --scope, and that the credential may create tokens.",
    };
    format!("the token for the live check cannot be created: {error}\n  {advice}")
}
