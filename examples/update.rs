//! Edits and rotates the sandbox's token. See docs/clients.md.

#![allow(clippy::print_stdout)]

use std::{env, error::Error, fs, time::Duration};

use authlete_grpc::v1::{
    TokenGetRequest, TokenGetResponse, TokenUpdateRequest, TokenUpdateResponse,
    token_service_client::TokenServiceClient,
};
use tonic::{
    Code, Request, Status,
    metadata::AsciiMetadataValue,
    transport::{Certificate, Channel, ClientTlsConfig},
};
use tonic_types::StatusExt;
use uuid::Uuid;

const PASSING: [Code; 4] =
    [Code::Unavailable, Code::ResourceExhausted, Code::Aborted, Code::DeadlineExceeded];

/// An error with no `ErrorInfo` is tonic's own: a cut connection, or a deadline on this side.
fn may_pass(status: &Status) -> bool {
    PASSING.contains(&status.code()) || status.get_details_error_info().is_none()
}

struct Tokens {
    client: TokenServiceClient<Channel>,
    authorization: Option<AsciiMetadataValue>,
}

impl Tokens {
    fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        request.set_timeout(Duration::from_secs(3));
        if let Some(authorization) = &self.authorization {
            request.metadata_mut().insert("authorization", authorization.clone());
        }
        request
    }

    async fn get(&mut self, value: &str) -> Result<TokenGetResponse, Status> {
        let look = TokenGetRequest { access_token: Some(value.into()), ..Default::default() };
        Ok(self.client.get(self.request(look)).await?.into_inner())
    }

    async fn update(&mut self, message: TokenUpdateRequest) -> Result<TokenUpdateResponse, Status> {
        let token = self.client.update(self.request(message)).await?.into_inner();
        for warning in &token.warnings {
            println!("warning: {}", warning.reason().as_str_name());
        }
        Ok(token)
    }

    /// With its idempotency key, a rotation can be repeated until it is answered. tonic
    /// reads no service config, so unlike the other examples this one needs a loop.
    async fn rotate(
        &mut self,
        rotation: &TokenUpdateRequest,
    ) -> Result<TokenUpdateResponse, Status> {
        for pause in [100, 400, 1600] {
            match self.update(rotation.clone()).await {
                Err(status) if may_pass(&status) => {
                    tokio::time::sleep(Duration::from_millis(pause)).await
                }
                result => return result,
            }
        }
        self.update(rotation.clone()).await
    }
}

async fn connect(address: &str) -> Result<Channel, Box<dyn Error>> {
    let endpoint = match env::var("SERVER_CA").ok().filter(|path| !path.is_empty()) {
        Some(path) => {
            let tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(fs::read(path)?));
            Channel::from_shared(format!("https://{address}"))?.tls_config(tls)?
        }
        None => Channel::from_shared(format!("http://{address}"))?,
    };
    Ok(endpoint.connect().await?)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let address = env::args().nth(1).unwrap_or("127.0.0.1:50051".into());
    // A caller that is known by its certificate must send no key.
    let key = env::var("CALLER_KEY").ok().filter(|key| !key.is_empty());
    let mut tokens = Tokens {
        client: TokenServiceClient::new(connect(&address).await?),
        authorization: key.map(|key| format!("Bearer {key}").parse()).transpose()?,
    };
    let token =
        || TokenUpdateRequest { access_token: Some("sandbox-token".into()), ..Default::default() };

    let scopes = vec!["read_profile".to_owned()];
    for request in [
        TokenUpdateRequest { add_scopes: scopes.clone(), ..token() },
        TokenUpdateRequest { remove_scopes: scopes, ..token() },
    ] {
        println!("scopes: {}", tokens.update(request).await?.scopes.join(" "));
    }
    // Keep the id, which finds the token if a rotation's outcome is unknown.
    println!("id: {}", tokens.get("sandbox-token").await?.token_id);

    let rotation = TokenUpdateRequest {
        access_token_value_updated: Some(true),
        idempotency_key: Uuid::new_v4().to_string(),
        ..token()
    };
    let rotated = tokens.rotate(&rotation).await?;
    println!("new value: {} characters", rotated.access_token.len());
    let again = tokens.rotate(&rotation).await?;
    if again.replayed && again.access_token == rotated.access_token {
        println!("repeated: the same value");
    }

    if let Err(status) = tokens.get("sandbox-token").await {
        // An error that gRPC itself raised has only a code.
        let reason = status.get_details_error_info().map(|info| info.reason);
        println!("old value: {}", reason.unwrap_or(status.code().to_string()));
    }
    Ok(())
}
