//! The command line.

use std::{env, ffi::OsString, path::PathBuf};

use clap::{
    Arg, ArgAction, Command,
    builder::NonEmptyStringValueParser,
    error::{ContextKind, ContextValue, ErrorKind},
    value_parser,
};

use crate::{
    config::{
        ADDRESS_FIX,
        flags::{self, Flag},
        parse_address,
    },
    redact::REDACTED,
    telemetry::LogFormat,
    text::unquoted,
    version::{COMMIT, VERSION},
};

const VARIABLES: &str = "\
Variables:
  AUTHLETE_BASE_URL                       Authlete's API server, as https://HOST
  AUTHLETE_SERVICE_APIKEY                 The service's id (v3) or API key (v2)
  AUTHLETE_SERVICE_ACCESSTOKEN[_FILE]     The service access token (v3)
  AUTHLETE_SERVICE_APISECRET[_FILE]       The API secret (v2)
  AUTHLETE_DPOP_KEY[_FILE]                A private JWK, if the access token is bound with DPoP
  AUTHLETE_API_VERSION                    V2 or V3 [default: V2 with an API secret, else V3]
  AUTHLETE_GRPC_STORE_URL[_FILE]          The Redis that replicas share [default: this process's memory]
  AUTHLETE_GRPC_SENTINEL_PASSWORD[_FILE]  The sentinels' password, if it is not the one in that URL
  HTTPS_PROXY, HTTP_PROXY, NO_PROXY       The proxy to Authlete; never used for loopback
  RUST_LOG                                The log's level [default: info]; audit lines are always on
  OTEL_EXPORTER_OTLP_ENDPOINT             Where to export spans; other OTEL_* variables apply too";

pub fn command() -> Command {
    let sandbox_listen = option("listen", "ADDR", "Address of the HTTP port")
        .default_value("127.0.0.1:8080")
        .value_parser(|text: &str| parse_address(text).ok_or(ADDRESS_FIX));
    let caller_name = Arg::new("name")
        .value_name("NAME")
        .default_value("my-service")
        .value_parser(NonEmptyStringValueParser::new())
        .help("The caller's name in the policy and in audit lines");
    let help = "Add the caller key to this policy file, in a new entry or the caller's own, and print it alone";
    let append = option("append", "FILE", help).value_parser(value_parser!(PathBuf));
    clap::command!()
        .version(if COMMIT.is_empty() { VERSION.into() } else { format!("{VERSION} ({COMMIT})") })
        .subcommand_required(true)
        .arg_required_else_help(true)
        .propagate_version(true)
        .subcommand(with_settings("serve").about("Run the gRPC server"))
        .subcommand(
            with_settings("check")
                .about("Check the settings of `serve`, and prove the credentials against Authlete")
                .args(live_check()),
        )
        .subcommand(
            Command::new("sandbox")
                .about("Run the stand-in for Authlete's REST API alone")
                .arg(sandbox_listen)
                .arg(argument(&flags::SANDBOX_DATA)),
        )
        .subcommand(
            Command::new("keygen")
                .about("Print a new caller key and its policy entry")
                .arg(caller_name)
                .arg(append),
        )
}

/// Removes from a usage error the word that clap would quote, since it may be a secret. A private
/// key starts with dashes, for example, and so is taken for an unknown flag.
pub fn without_values(mut error: clap::Error) -> clap::Error {
    let is_flag_name = |word: &str| {
        word.starts_with('-')
            && word.len() < 32
            && word.bytes().all(|byte| matches!(byte, b'-' | b'_' | b'a'..=b'z' | b'0'..=b'9'))
    };
    let quoted = match error.kind() {
        ErrorKind::UnknownArgument => ContextKind::InvalidArg,
        ErrorKind::InvalidSubcommand => ContextKind::InvalidSubcommand,
        _ => ContextKind::InvalidValue,
    };
    if let Some(ContextValue::String(word)) = error.get(quoted)
        && !word.is_empty()
        && !is_flag_name(word)
    {
        let is_pem = word.starts_with("-----BEGIN");
        error.insert(quoted, ContextValue::String(REDACTED.into()));
        // clap's own tips repeat the word.
        error.remove(ContextKind::Suggested);
        if is_pem {
            let tip = "a path is expected here, and not the file's contents";
            error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
        }
    }
    error
}

/// The format in which to report a failure. Only `serve` has a log that programs read; the other
/// commands speak to a person. This does without clap, because the failure may be clap's.
pub fn failure_format() -> LogFormat {
    let arguments: Vec<_> =
        env::args_os().map(|word| word.to_string_lossy().into_owned()).collect();
    if arguments.get(1).is_none_or(|command| command != "serve") {
        return LogFormat::Text;
    }
    let flag = format!("--{}", flags::LOG_FORMAT.name);
    let words = arguments.iter().flat_map(|word| word.splitn(2, '='));
    let given = words.skip_while(|word| *word != flag).nth(1).map(String::from);
    let value = given.or_else(|| env::var(flags::LOG_FORMAT.variable()).ok()).unwrap_or_default();
    unquoted(value.trim()).unwrap_or(value.trim()).parse().unwrap_or_default()
}

/// The flags of `check --live`. They have no environment variables, so that nothing in the
/// environment can make `check` write to Authlete.
fn live_check() -> [Arg; 3] {
    [
        switch("live", "Try what this service assumes of Authlete, on a throwaway token")
            .requires_all(["client-id", "scope"]),
        option("client-id", "ID", "The numeric id of the client that gets that token")
            .value_parser(value_parser!(i64))
            .requires("live"),
        option("scope", "NAME", "A harmless scope that the client may have")
            .value_parser(NonEmptyStringValueParser::new())
            .requires("live"),
    ]
}

fn option(name: &'static str, value_name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).value_name(value_name).help(help)
}

fn switch(name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).action(ArgAction::SetTrue).help(help)
}

/// Builds a subcommand that takes the server's settings. Their values stay unparsed, because clap
/// would stop at the first mistake, while `config` reports them all.
fn with_settings(name: &'static str) -> Command {
    let sandbox = switch("sandbox", "Use a built-in stand-in for Authlete, which needs no account");
    let settings = flags::ALL.iter().map(argument);
    Command::new(name).arg(sandbox).args(settings).after_help(VARIABLES)
}

fn argument(flag: &Flag) -> Arg {
    let default = flag.default.map(|value| format!(" [default: {value}]")).unwrap_or_default();
    let argument = Arg::new(flag.name)
        .long(flag.name)
        .env(flag.variable())
        .hide_env_values(true)
        .value_parser(value_parser!(OsString))
        .help(format!("{}{default}", flag.help));
    match flag.value {
        Some(value) => argument.value_name(value).allow_negative_numbers(true),
        None => argument
            .value_name("BOOL")
            .num_args(0..=1)
            .require_equals(true)
            .default_missing_value("true"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sandbox_alone_defaults_to_port_8080_on_loopback() {
        let arguments = command().get_matches_from(["authlete-grpc", "sandbox"]);
        let sandbox = arguments.subcommand_matches("sandbox").unwrap();
        let address = sandbox.get_one::<std::net::SocketAddr>("listen").unwrap();
        assert_eq!(address.to_string(), "127.0.0.1:8080");
    }

    #[test]
    fn every_flag_but_sandbox_has_a_variable() {
        for flag in with_settings("serve").get_arguments() {
            let name = flag.get_long().unwrap();
            let variable = format!("AUTHLETE_GRPC_{}", name.to_uppercase().replace('-', "_"));
            let expected = (name != "sandbox").then_some(variable.as_str());
            assert_eq!(flag.get_env().and_then(|name| name.to_str()), expected);
        }
    }
}
