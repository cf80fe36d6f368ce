//! The one thing that this server does for the sandbox, and only in a call that has written nothing.
//!
//! A caller can ask the sandbox to inject a fault. That fault should fail an edit's write, and not
//! the reads before it, but the sandbox cannot know whether a write will follow a read. So it answers
//! a read normally, and asks for one more read if the call ends there. It fails that last read.

use super::Service;
use crate::{
    authlete::{AuthleteError, AuthleteRequest, CallContext, Kind, Report, Sent, wire},
    call::Call,
};

impl Service {
    /// Sends the follow-up that the call's last `read` asked for, if any.
    pub(super) async fn follow_up(
        &self,
        read: &Report,
        call: &mut Call,
    ) -> Result<(), AuthleteError> {
        let Some(request_id) = read.follow_up.clone() else { return Ok(()) };
        let context = CallContext { request_id, ..call.context.clone() };
        let no_such_token = wire::Update::of("follow-up");
        let Sent { result, report } =
            Box::pin(self.authlete.send(&AuthleteRequest::read(&no_such_token)?, &context, |_| ()))
                .await;
        match result {
            Err(error) if error.kind != Kind::NotFound => {
                call.record(&report);
                return Err(error);
            }
            _ => call.record_extra(&report),
        }
        Ok(())
    }
}
