//! The least that any tonic-to-reqwest service must do for an Update. The benchmark measures it as
//! the floor. It has no limits, deadlines, retries, locks, checks, logs or metrics, but it has the
//! same allocator, runtime settings and build profile as the server.
//!
//! Usage: `forwarder ADDRESS UPDATE-URL [CA-FILE CERTIFICATE-FILE KEY-FILE]`

use std::{env, error::Error, fs};

use authlete_grpc::v1::*;
use serde::{Deserialize, Serialize};
use tonic::{
    Request, Response, Status,
    transport::{Identity, Server, ServerTlsConfig},
};

use self::generated::token_service_server::{TokenService, TokenServiceServer};

mod generated {
    include!(concat!(env!("OUT_DIR"), "/server/authlete.token.v1.rs"));
}

/// The generated server looks for its codec here.
mod call {
    pub use tonic_prost::ProstCodec as Codec;
}

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The members of Authlete's request and reply that the benchmark uses.
#[derive(Default, Deserialize, Serialize)]
#[serde(default, rename_all = "camelCase")]
struct Token {
    access_token: String,
    access_token_expires_at: i64,
    scopes: Vec<String>,
    properties: Vec<TokenProperty>,
    #[serde(skip_serializing)]
    result_code: String,
    #[serde(skip_serializing)]
    result_message: String,
    #[serde(skip_serializing)]
    token_type: String,
}

#[derive(Deserialize, Serialize)]
struct TokenProperty {
    key: Option<String>,
    value: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    hidden: Option<bool>,
}

struct Forwarder {
    http: reqwest::Client,
    url: reqwest::Url,
}

impl Forwarder {
    async fn forward(
        &self,
        update: TokenUpdateRequest,
    ) -> Result<TokenUpdateResponse, tower::BoxError> {
        let properties = update.properties.unwrap_or_default().values.into_iter();
        let body = serde_json::to_vec(&Token {
            access_token: update.access_token.unwrap_or_default(),
            access_token_expires_at: update.access_token_expires_at.unwrap_or_default(),
            scopes: update.scopes.unwrap_or_default().values,
            properties: properties
                .map(|Property { key, value, hidden }| TokenProperty { key, value, hidden })
                .collect(),
            ..Token::default()
        })?;
        let request = self.http.post(self.url.clone()).bearer_auth("the-service-access-token");
        let reply = request.header("content-type", "application/json").body(body).send().await?;
        let token: Token = serde_json::from_slice(&reply.bytes().await?)?;
        Ok(TokenUpdateResponse {
            result_code: token.result_code,
            result_message: token.result_message,
            access_token: token.access_token,
            token_type: token.token_type,
            access_token_expires_at: token.access_token_expires_at,
            scopes: token.scopes,
            properties: (token.properties.into_iter())
                .map(|TokenProperty { key, value, hidden }| Property { key, value, hidden })
                .collect(),
            ..Default::default()
        })
    }
}

type Answer<T> = Result<Response<T>, Status>;

fn unimplemented<T>() -> Answer<T> {
    Err(Status::unimplemented("the forwarder has only Update"))
}

#[tonic::async_trait]
impl TokenService for Forwarder {
    async fn update(&self, request: Request<TokenUpdateRequest>) -> Answer<TokenUpdateResponse> {
        self.forward(request.into_inner()).await.map(Response::new).map_err(Status::from_error)
    }

    async fn get(&self, _: Request<TokenGetRequest>) -> Answer<TokenGetResponse> {
        unimplemented()
    }

    async fn list(&self, _: Request<TokenListRequest>) -> Answer<TokenListResponse> {
        unimplemented()
    }

    async fn revoke(&self, _: Request<TokenRevokeRequest>) -> Answer<TokenRevokeResponse> {
        unimplemented()
    }

    async fn delete(&self, _: Request<TokenDeleteRequest>) -> Answer<TokenDeleteResponse> {
        unimplemented()
    }

    async fn create(&self, _: Request<TokenCreateRequest>) -> Answer<TokenCreateResponse> {
        unimplemented()
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let [address, url, tls @ ..] = arguments.as_slice() else {
        return Err("this is not a benchmark by itself; run benches/run".into());
    };
    let mut server = Server::builder();
    let mut roots = Vec::new();
    if let [ca, certificate, key] = tls {
        let identity = Identity::from_pem(fs::read(certificate)?, fs::read(key)?);
        server = server.tls_config(ServerTlsConfig::new().identity(identity))?;
        roots.push(reqwest::Certificate::from_pem(&fs::read(ca)?)?);
    }
    let http = reqwest::Client::builder().no_proxy().tls_certs_only(roots).build()?;
    let service = TokenServiceServer::new(Forwarder { http, url: url.parse()? });
    let runtime =
        tokio::runtime::Builder::new_current_thread().event_interval(255).enable_all().build()?;
    Ok(runtime.block_on(server.serve(address.parse()?, service))?)
}
