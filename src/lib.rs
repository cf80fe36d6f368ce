//! The generated client of `authlete-grpc`, a gRPC service in front of
//! Authlete's token API. The server is this crate's binary; with
//! `default-features = false`, none of its dependencies is built.
//!
//! ```no_run
//! use authlete_grpc::v1::token_service_client::TokenServiceClient;
//! use authlete_grpc::v1::{ScopeList, TokenUpdateRequest};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let mut client = TokenServiceClient::connect("http://127.0.0.1:50051").await?;
//! let request = TokenUpdateRequest {
//!     access_token: Some("sandbox-token".into()),
//!     scopes: Some(ScopeList { values: vec!["read_profile".into()], allow_empty: false }),
//!     ..Default::default()
//! };
//! let token = client.update(request).await?.into_inner();
//! assert_eq!(token.scopes, ["read_profile"]);
//! # Ok(())
//! # }
//! ```

/// The protobuf package `authlete.token.v1`.
///
/// Later releases add fields and enum values, so build messages with
/// `..Default::default()` and give each `match` a wildcard arm. Messages that
/// hold a token or a property value print only their name with `{:?}`.
pub mod v1 {
    tonic::include_proto!("authlete.token.v1");

    macro_rules! opaque_debug {
        ($($message:ty),*) => {$(
            impl std::fmt::Debug for $message {
                fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                    f.debug_struct(stringify!($message)).finish_non_exhaustive()
                }
            }
        )*};
    }

    include!(concat!(env!("OUT_DIR"), "/opaque.rs"));
}
