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
    assumptions::{ASSUMPTIONS, Finding, Weight},
    token::Throwaway,
};
use crate::{
    authlete::{AuthleteError, Client, Kind},
    command::signal,
    task,
};

/// Whose token to create.
pub struct LiveOptions {
    pub client_id: i64,
    pub scope: String,
}

#[derive(Default)]
pub struct Summary {
    pub failures: Vec<String>,
    /// How many assumptions differ without failing the check.
    pub warnings: u64,
    pub not_tried: u64,
}

impl Summary {
    /// One assumption can never be tried, so only a second one makes the check incomplete.
    pub fn is_incomplete(&self) -> bool {
        self.not_tried > 1
    }
}

pub async fn run(client: &Client, options: &LiveOptions, timeout: Duration) -> io::Result<Summary> {
    // A signal ends the scenario after its current request, and never the process,
    // so that the token is still deleted.
    let stop_requested = signal::stop_requested()?;
    let interrupted = CancellationToken::new();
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
    let mut summary = Summary::default();
    summary.failures.extend(findings.as_ref().err().cloned());
    summary.failures.extend(token.delete().await.err());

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
            Finding::Differs(cause) | Finding::NotTried(cause) if assumption.weight == Weight::OfEdits => {
                summary.failures.push(format!(
                    "edits rest on assumption {number}, which is not shown to hold: {cause}\n  \
                     Until it is, use only whole sets of scopes and properties."
                ))
            }
            Finding::Differs(cause) if assumption.weight == Weight::OfReads => {
                summary.failures.push(format!(
                    "Get and edits rest on assumption {number}, which does not hold: {cause}\n  \
                     Get is unsafe, and so is every Update, edit or not, that does not send that field \
                     again. Leave Get out of --methods and give nobody the `edit_` rights, unless no \
                     token of yours uses that feature."
                ))
            }
            Finding::Differs(_) => summary.warnings += 1,
            Finding::NotTried(_) => summary.not_tried += 1,
        }
    }
    if interrupted.is_cancelled() {
        summary.failures.push("the live check was interrupted".into());
    }
    // Whether or not anyone reads this, the failures must still be reported.
    let _ = io::stdout().write_all(lines.as_bytes());
    Ok(summary)
}

fn creation_failure(error: &AuthleteError) -> String {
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
