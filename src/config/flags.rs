//! The flags of `serve` and `check`. Each can also be set by an environment variable.

pub struct Flag {
    pub name: &'static str,
    /// The placeholder for the flag's value in `--help`, or `None` for a switch.
    pub value: Option<&'static str>,
    pub default: Option<&'static str>,
    pub help: &'static str,
}

impl Flag {
    pub fn variable(&self) -> String {
        format!("AUTHLETE_GRPC_{}", self.name.to_uppercase().replace('-', "_"))
    }
}

macro_rules! flags {
    (@option) => { None };
    (@option $text:literal) => { Some($text) };
    ($($id:ident: $name:literal $(<$value:literal>)? $(= $default:literal)?, $help:literal;)*) => {
        $(pub const $id: Flag = Flag {
            name: $name,
            value: flags!(@option $($value)?),
            default: flags!(@option $($default)?),
            help: $help,
        };)*
        pub const ALL: &[Flag] = &[$($id),*];
    };
}

flags! {
    SANDBOX_DATA: "sandbox-data" <"FILE">,
        "TOML file of the scopes, clients and tokens that the sandbox starts with";
    LISTEN: "listen" <"ADDR"> = "127.0.0.1:50051",
        "Address of the gRPC port";
    METHODS: "methods" <"LIST">,
        "Methods to turn on, of Update,Get,List,Revoke,Delete,Create [default: Update,Get; with --sandbox, all]";
    POLICY: "policy" <"FILE">,
        "TOML file that says who may call, and what each may do";
    ALLOW_UNAUTHENTICATED: "allow-unauthenticated",
        "Listen beyond loopback with no policy and no client CA, because a mesh guards the port";
    TLS_CERT: "tls-cert" <"FILE">,
        "PEM certificate chain of the gRPC port";
    TLS_KEY: "tls-key" <"FILE">,
        "PEM private key of --tls-cert";
    TLS_CLIENT_CA: "tls-client-ca" <"FILE">,
        "PEM certificates of the CAs that sign callers' certificates";
    UPSTREAM_CA: "upstream-ca" <"FILE">,
        "PEM certificates to trust for Authlete, besides the system's";
    UPSTREAM_PROTOCOL: "upstream-protocol" <"PROTOCOL"> = "auto",
        "HTTP to Authlete: auto (HTTP/2 where TLS negotiates it) or http1";
    UPSTREAM_RATE: "upstream-rate" <"RATE">,
        "Most requests that this server sends to Authlete, such as 50/s or 600/m [default: as many as Authlete accepts]";
    NO_WARM_UP: "no-warm-up",
        "Send Authlete no request that only keeps a connection open";
    ALLOW_INSECURE_UPSTREAM: "allow-insecure-upstream",
        "Allow plain http to an Authlete that is not on loopback";
    STORE_CA: "store-ca" <"FILE">,
        "PEM certificates to trust for the store, besides the system's";
    TIMEOUT: "timeout" <"DURATION"> = "10s",
        "Deadline of a call that brings none";
    MAX_ATTEMPTS: "max-attempts" <"N"> = "3",
        "Most attempts at Authlete for one request";
    IDEMPOTENCY_WINDOW: "idempotency-window" <"DURATION"> = "10m",
        "How long an idempotency key is remembered after its call";
    MAX_IN_FLIGHT: "max-in-flight" <"N"> = "1024",
        "Most calls in flight; more are refused as OVERLOADED";
    MAX_CONNECTIONS: "max-connections" <"N"> = "1024",
        "Most connections to the gRPC port; more are closed";
    HANDSHAKE_TIMEOUT: "handshake-timeout" <"DURATION"> = "10s",
        "Time for a new connection to finish TLS and begin HTTP/2";
    IDLE_TIMEOUT: "idle-timeout" <"DURATION"> = "5m",
        "Time after which a connection with no calls is closed";
    MAX_CONNECTION_AGE: "max-connection-age" <"DURATION"> = "30m",
        "Age, give or take a tenth, at which a client is asked to reconnect";
    SHUTDOWN_TIMEOUT: "shutdown-timeout" <"DURATION"> = "15s",
        "Most time from SIGTERM or SIGINT to exit";
    HEALTH_LISTEN: "health-listen" <"ADDR">,
        "Address of a plain gRPC port with health alone, for probes that cannot speak TLS";
    METRICS_LISTEN: "metrics-listen" <"ADDR">,
        "Address of an HTTP port with Prometheus metrics at /metrics";
    LOG_FORMAT: "log-format" <"FORMAT"> = "text",
        "Format of log and audit lines: text or json";
}
