//! The one thing that this server does for the sandbox, and only when the reply to a read asks for it.
//!
//! A caller can ask the sandbox to inject a fault. That fault should fail an edit's write, and not
//! the reads before it, but the sandbox cannot know whether a write will follow a read. So it answers
//! a read normally, and asks for one more read if the call ends there. It fails that last read.

use http::{HeaderMap, HeaderName, HeaderValue};

use super::{Client, Context, Error, Kind, Report, Request, wire};

/// The request id that a reply asks the follow-up to have, if it asks for one.
pub(super) fn requested(headers: &HeaderMap) -> Option<HeaderValue> {
    headers.get(const { HeaderName::from_static("sandbox-follow-up") }).cloned()
}

impl Client {
    /// Sends the follow-up that the call's last reply asked for, if any.
    pub async fn follow_up(&self, context: &Context, report: &mut Report) -> Result<(), Error> {
        let Some(request_id) = report.follow_up.take() else { return Ok(()) };
        let (context, result_code) =
            (Context { request_id, ..context.clone() }, report.result_code.take());
        let no_such_token = wire::Update { access_token: Some("follow-up"), ..Default::default() };
        match Box::pin(self.send(&Request::read(&no_such_token)?, &context, report, |_| ())).await {
            Err(error) if error.kind != Kind::NotFound => return Err(error),
            _ => report.result_code = result_code,
        }
        Ok(())
    }
}
