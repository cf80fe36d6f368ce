//! The fields by which an update names its token.

use authlete_grpc::v1::TokenUpdateRequest;

pub const ACCESS_TOKEN: &str = "access_token";
pub const TOKEN_ID: &str = "token_id";

/// Each field's kind and value, in the order that Authlete prefers them. The kinds go into lock keys,
/// so servers that share a store must agree on them.
fn all(request: &TokenUpdateRequest) -> [(&'static str, &str); 5] {
    [
        (ACCESS_TOKEN, request.access_token()),
        ("access_token_hash", request.access_token_hash()),
        ("refresh_token", request.refresh_token()),
        ("refresh_token_hash", request.refresh_token_hash()),
        (TOKEN_ID, request.token_id()),
    ]
}

/// The kind and the value of the field that Authlete will go by.
pub fn selector(request: &TokenUpdateRequest) -> Option<(&'static str, &str)> {
    all(request).into_iter().find(|(_, value)| !value.is_empty())
}

pub fn values(request: &TokenUpdateRequest) -> [&str; 5] {
    all(request).map(|(_, value)| value)
}
