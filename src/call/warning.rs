//! The names of warnings, as messages, audit lines and metrics show them.

use authlete_grpc::v1::WarningReason;

/// The names of every warning that a call can get.
pub fn warnings() -> impl Iterator<Item = &'static str> {
    (1..).map_while(|number| WarningReason::try_from(number).ok()).map(warning_name)
}

pub fn warning_name(reason: WarningReason) -> &'static str {
    reason.as_str_name().trim_start_matches("WARNING_REASON_")
}

/// Each of `reasons` once, with spaces between them, or `None` if there are none.
pub fn warning_names(reasons: &[WarningReason]) -> Option<String> {
    let mut names = Vec::new();
    for name in reasons.iter().copied().map(warning_name) {
        if !names.contains(&name) {
            names.push(name);
        }
    }
    (!names.is_empty()).then(|| names.join(" "))
}
