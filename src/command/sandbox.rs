//! `sandbox`: runs the stand-in for Authlete without the gRPC server, for use with any SDK.

use std::{
    io::{self, Write},
    net::SocketAddr,
};

use super::{Outcome, signal};
use crate::{
    sandbox::{self, ACCESS_TOKEN, Data, SECRET, SERVICE_ID},
    task,
};

pub async fn run(address: SocketAddr, data: Data) -> Outcome {
    let stop_requested = signal::stop_requested()?;
    let start = match data.is_builtin {
        true => format!("the token `{ACCESS_TOKEN}`"),
        false => "your data".into(),
    };
    let address = sandbox::start(address, data).await.map_err(|error| {
        format!("cannot listen on {address}: {error}; choose another address with --listen")
    })?;
    // A write error is ignored, because the sandbox is useful even if standard output is closed.
    let _ = writeln!(
        io::stdout(),
        "This is a sandbox, not Authlete. It starts with {start}. Settings for API v3:\n\n  \
         AUTHLETE_BASE_URL=http://{address}\n  AUTHLETE_API_VERSION=V3\n  AUTHLETE_SERVICE_APIKEY={SERVICE_ID}\n  \
         AUTHLETE_SERVICE_ACCESSTOKEN={SECRET}\n\n\
         For v2, set AUTHLETE_API_VERSION=V2 and AUTHLETE_SERVICE_APISECRET={SECRET}."
    );
    tokio::select! {
        () = stop_requested => {}
        () = task::failed() => {}
    }
    Ok(())
}
