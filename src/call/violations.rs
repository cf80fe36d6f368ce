//! What is wrong with a request, field by field.

use std::fmt::{self, Display};

use tonic_types::FieldViolation;

/// The longest message of any error. A message can take three times its length once
/// percent-encoded, and is in the details again, in base64.
pub const MAX_STATUS_MESSAGE_BYTES: usize = 720;

/// A status never has room for more violations than this, so the rest are only counted.
const MAX_LISTED: usize = 40;

#[derive(Debug, Default)]
pub struct Violations {
    pub(super) listed: Vec<FieldViolation>,
    total: usize,
}

impl Violations {
    pub fn add(&mut self, field: impl Display, description: impl Display) {
        self.total += 1;
        if self.listed.len() < MAX_LISTED {
            self.listed.push(FieldViolation::new(field.to_string(), description.to_string()));
        }
    }

    pub fn into_result(self) -> Result<(), Self> {
        if self.total == 0 { Ok(()) } else { Err(self) }
    }
}

/// Shows as many violations as fit a status's message, and a count of the rest.
impl Display for Violations {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut room = MAX_STATUS_MESSAGE_BYTES.saturating_sub("; and 999999 more".len());
        let mut shown = Vec::new();
        for violation in &self.listed {
            let line = format!("{}: {}", violation.field, violation.description);
            let Some(left) = room.checked_sub(line.len() + "; ".len()) else { break };
            room = left;
            shown.push(line);
        }
        if shown.len() < self.total {
            shown.push(format!("and {} more", self.total - shown.len()));
        }
        f.write_str(&shown.join("; "))
    }
}
