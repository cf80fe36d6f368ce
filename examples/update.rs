//! Changes, clears and rotates the sandbox's token. See docs/clients.md.

use std::{env, error::Error, time::Duration};

use authlete_grpc::v1::{ScopeList, TokenUpdateRequest, token_service_client::TokenServiceClient};
use tonic::{Request, metadata::AsciiMetadataValue, transport::Channel};
use tonic_types::StatusExt;

#[allow(clippy::print_stdout)]
#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let address = env::args().nth(1).unwrap_or("127.0.0.1:50051".into());
    let key = env::var("CALLER_KEY").unwrap_or("none".into());
    let authorization: AsciiMetadataValue = format!("Bearer {key}").parse()?;
    let channel = Channel::from_shared(format!("http://{address}"))?.connect().await?;
    let mut client = TokenServiceClient::with_interceptor(channel, |mut request: Request<()>| {
        request.metadata_mut().insert("authorization", authorization.clone());
        request.set_timeout(Duration::from_secs(5));
        Ok(request)
    });
    let token =
        || TokenUpdateRequest { access_token: Some("sandbox-token".into()), ..Default::default() };

    // An empty list removes every scope; `scopes: None` would leave them.
    for values in [vec!["read_profile".into()], vec![]] {
        let request = TokenUpdateRequest { scopes: Some(ScopeList { values }), ..token() };
        println!("scopes: [{}]", client.update(request).await?.get_ref().scopes.join(" "));
    }

    // By its refresh token, a token can be rotated again if the reply is lost.
    let rotation = TokenUpdateRequest {
        refresh_token: Some("sandbox-refresh-token".into()),
        access_token_value_updated: Some(true),
        ..Default::default()
    };
    let rotated = client.update(rotation).await?.into_inner();
    println!("new value: {} characters", rotated.access_token.len());

    if let Err(status) = client.update(token()).await {
        let reason = status.get_details_error_info().map(|info| info.reason);
        println!("old value: {}", reason.unwrap_or(status.code().to_string()));
    }
    Ok(())
}
