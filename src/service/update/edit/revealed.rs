//! The warning for an edit that shows the OAuth client a property that was hidden from it. An edit
//! replaces a property whole, so a caller that only means to change the value can easily do that.

use std::collections::HashSet;

use authlete_grpc::v1::{
    Property, TokenUpdateRequest, TokenUpdateResponse, Warning, WarningReason,
};

use super::secrets;
use crate::{redact::quote_all, service::warning};

pub fn warning(
    edit: &TokenUpdateRequest,
    before: &TokenUpdateResponse,
    after: &TokenUpdateResponse,
) -> Option<Warning> {
    let [was_hidden, is_hidden] = [before, after].map(|token| {
        let hidden = token.properties.iter().filter(|property| property.hidden());
        hidden.map(Property::key).collect::<HashSet<_>>()
    });
    let unset = edit.set_properties.iter().filter(|new| new.hidden.is_none()).map(Property::key);
    let keys: Vec<_> =
        unset.filter(|key| was_hidden.contains(key) && !is_hidden.contains(key)).collect();
    (!keys.is_empty()).then(|| {
        let message = format!(
            "the OAuth client can now see {}, which was hidden; to hide a property again, set it \
             with `hidden: true`",
            quote_all(&keys, &secrets(edit, before))
        );
        warning::new(WarningReason::PropertyRevealed, message)
    })
}
