//! How a call ended. Its answer, its audit line and its metrics all come from this.

use std::{sync::Arc, time::Duration};

use authlete_grpc::v1::{ErrorReason, WarningReason};
use tonic::Code;

use super::{
    reason::{self, code_name},
    status::Failure,
};
use crate::{method::Method, telemetry::Metrics};

#[derive(Default)]
pub struct Outcome {
    /// `None` if the call succeeded.
    pub failure: Option<Failure>,
    pub warnings: Vec<WarningReason>,
}

impl Outcome {
    pub fn code(&self) -> Code {
        self.failure.as_ref().map_or(Code::Ok, |failure| failure.code)
    }

    pub fn reason(&self) -> ErrorReason {
        self.failure.as_ref().map_or(ErrorReason::Unspecified, |failure| failure.reason)
    }
}

/// The labels under which a call's answer is counted.
pub struct CallLabels {
    pub method: Method,
    /// Only a name from the policy. A caller chooses any other, so as a label it would be unbounded.
    pub caller: Option<Arc<str>>,
}

impl CallLabels {
    pub fn count(&self, code: Code, reason: ErrorReason, duration: Duration, metrics: &Metrics) {
        let code = code_name(code);
        metrics.count_call(self.method, code, reason::name(reason), duration);
        if let Some(caller) = &self.caller {
            metrics.count_caller(caller, code);
        }
    }
}
