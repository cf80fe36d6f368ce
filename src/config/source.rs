//! Reads flags and environment variables, and collects every mistake in them. No message quotes a
//! wrong value, because it could be a secret that was pasted into the wrong setting.

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::{OsStr, OsString},
    fmt,
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use clap::{ArgMatches, parser::ValueSource};
use rustls::pki_types::CertificateDer;

use super::flags::Flag;
use crate::{
    certificate,
    clock::{DurationMistake, parse_duration},
    redact::labelled_path,
    reload::{LabelledFile, Watched},
    text::{QUOTES, unquoted},
};

const MAX_COUNT: u32 = 1_000_000;
const MAX_DURATION: Duration = Duration::from_secs(366 * 24 * 3600);

/// Every mistake in the settings. Each message also says how to fix it.
#[derive(Debug, Default, thiserror::Error)]
pub struct Mistakes(Vec<String>);

impl fmt::Display for Mistakes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the settings are wrong:")?;
        let mut lines = self.0.iter().flat_map(|mistake| mistake.lines());
        lines.try_for_each(|line| write!(f, "\n  - {line}"))
    }
}

pub struct Source<'a> {
    arguments: &'a ArgMatches,
    variables: BTreeMap<OsString, OsString>,
    /// The names of the variables read so far, which is how unknown variables are detected.
    read: BTreeSet<String>,
    mistakes: Mistakes,
    warnings: Vec<String>,
}

impl<'a> Source<'a> {
    /// `variables` is the environment. The variables that stand for flags come from `arguments`
    /// instead, because clap has already read them.
    pub fn new(
        arguments: &'a ArgMatches,
        variables: impl IntoIterator<Item = (OsString, OsString)>,
    ) -> Self {
        Self {
            arguments,
            variables: variables.into_iter().collect(),
            read: BTreeSet::new(),
            mistakes: Mistakes::default(),
            warnings: Vec::new(),
        }
    }

    pub fn mistake(&mut self, mistake: impl Into<String>) {
        let mistake = mistake.into();
        if !self.mistakes.0.contains(&mistake) {
            self.mistakes.0.push(mistake);
        }
    }

    /// Records a warning about a setting that is probably unintended but does not prevent startup.
    pub fn warn(&mut self, warning: impl Into<String>) {
        let warning = warning.into();
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    pub fn take_warnings(&mut self) -> Vec<String> {
        std::mem::take(&mut self.warnings)
    }

    /// The names of the non-empty variables that start with `prefix`, ignoring case,
    /// and have not been read.
    pub fn unread(&self, prefix: &str) -> Vec<String> {
        let set = self.variables.iter().filter(|(_, value)| !value.is_empty());
        set.map(|(name, _)| name.to_string_lossy().into_owned())
            .filter(|name| {
                name.trim_start_matches(['\u{feff}', ' ']).to_uppercase().starts_with(prefix)
                    && !self.read.contains(name)
            })
            .collect()
    }

    /// Returns a variable's exact value, as a library that reads the environment will see it.
    pub fn raw(&mut self, name: &str) -> Option<OsString> {
        self.read.insert(name.into());
        self.variables.get(OsStr::new(name)).cloned()
    }

    /// Returns the value of `result`, or records its error as a mistake and returns `None`.
    pub fn check<T>(&mut self, result: Result<T, impl Into<String>>) -> Option<T> {
        result.map_err(|mistake| self.mistake(mistake)).ok()
    }

    /// Returns `settings`, or the mistakes if any were recorded.
    pub fn finish<T>(self, settings: Option<T>) -> Result<T, Mistakes> {
        settings.filter(|_| self.mistakes.0.is_empty()).ok_or(self.mistakes)
    }

    pub fn wants_sandbox(&self) -> bool {
        self.arguments.get_flag("sandbox")
    }

    pub fn is_on_command_line(&self, flag: &Flag) -> bool {
        self.arguments.value_source(flag.name) == Some(ValueSource::CommandLine)
    }

    /// Returns a variable's value without surrounding spaces or quotes. An empty
    /// value counts as unset.
    pub fn variable(&mut self, name: &str) -> Option<String> {
        let value = self.raw(name)?;
        self.clean(name, &value).filter(|value| !value.is_empty())
    }

    fn clean(&mut self, name: &str, value: &OsStr) -> Option<String> {
        let value =
            self.check(value.to_str().ok_or_else(|| format!("{name} is not UTF-8; set it again")))?;
        let value = value.trim_start_matches('\u{feff}').trim();
        let inner = unquoted(value);
        if inner.is_some() {
            self.warn(format!(
                "{name} has quotes around its value, which are left out; remove them"
            ));
        }
        Some(inner.unwrap_or(value).into())
    }

    /// Returns the name to use in error messages, and the flag's value. The value comes from the
    /// command line, the flag's variable or its default, in that order.
    fn text(&mut self, flag: &Flag) -> Option<(String, String)> {
        self.read.insert(flag.variable());
        let is_variable = self.arguments.value_source(flag.name) == Some(ValueSource::EnvVariable);
        let name = match is_variable {
            true => format!("{} (--{})", flag.variable(), flag.name),
            false => format!("--{}", flag.name),
        };
        let given = self.arguments.get_one::<OsString>(flag.name);
        let given = given.and_then(|value| self.clean(&name, value));
        let given = given.filter(|value| !(is_variable && value.is_empty()));
        Some((name, given.or(flag.default.map(String::from))?))
    }

    /// Whether a secret is given, in its variable or in a file.
    pub fn has_secret(&mut self, name: &str) -> bool {
        self.variable(name).or_else(|| self.variable(&format!("{name}_FILE"))).is_some()
    }

    /// Reads a secret from the variable `name`, or from the file that `{name}_FILE` points to.
    pub fn secret<T: Send + Sync + 'static>(
        &mut self,
        name: &str,
        parse: impl Fn(&str) -> Result<T, String> + Send + Sync + 'static,
    ) -> Option<Arc<Watched<T>>> {
        let label = format!("{name}_FILE");
        let variable = name.to_owned();
        let parse = move |text: &str| {
            let text = text.trim();
            let secret = unquoted(text).unwrap_or(text);
            let has_quote = secret.starts_with(QUOTES) || secret.ends_with(QUOTES);
            if has_quote || secret.starts_with("AUTHLETE_") {
                tracing::warn!(
                    "{variable} has a stray quote or a variable's name in it; give the secret alone"
                );
            }
            parse(secret)
        };
        let secret = match (self.variable(name), self.variable(&label)) {
            (Some(text), None) => {
                parse(&text).map(Watched::fixed).map_err(|cause| format!("{name}: {cause}"))
            }
            (None, Some(path)) => {
                let files = vec![LabelledFile { label, path: path.into() }];
                Watched::open(files, "the old secret stays in use", move |texts| {
                    parse(&texts.concat())
                })
            }
            (Some(_), Some(_)) => Err(format!("{name} and {label} are both set; unset one")),
            (None, None) => return None,
        };
        self.check(secret)
    }

    pub fn parse<T>(
        &mut self,
        flag: &Flag,
        fix: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Option<T> {
        let (name, text) = self.text(flag)?;
        self.check(parse(&text).ok_or_else(|| format!("{name} is not valid; {fix}")))
    }

    pub fn switch(&mut self, flag: &Flag) -> bool {
        let parse = |text: &str| match text.to_lowercase().as_str() {
            "true" | "1" | "yes" | "on" => Some(true),
            "false" | "0" | "no" | "off" => Some(false),
            _ => None,
        };
        self.parse(flag, "use true or false", parse).unwrap_or_default()
    }

    /// A wrong count or duration is recorded as a mistake, so the zero in its place is never used.
    pub fn count(&mut self, flag: &Flag) -> u32 {
        let fix = format!("use a whole number from 1 to {MAX_COUNT}");
        let parse = |text: &str| text.parse().ok().filter(|count| (1..=MAX_COUNT).contains(count));
        self.parse(flag, &fix, parse).unwrap_or_default()
    }

    pub fn duration(&mut self, flag: &Flag) -> Duration {
        let Some((name, text)) = self.text(flag) else { return Duration::ZERO };
        let fix = match parse_duration(&text) {
            Ok(duration) if duration <= MAX_DURATION => return duration,
            Err(DurationMistake::Ambiguous) => {
                "the unit `M` could be minutes or months, so write it as 15m or 15months"
            }
            _ => "use a positive duration with a unit, such as 500ms, 10s or 5m, up to a year",
        };
        self.mistake(format!("{name} is not valid; {fix}"));
        Duration::ZERO
    }

    pub fn address(&mut self, flag: &Flag) -> Option<SocketAddr> {
        self.parse(flag, ADDRESS_FIX, parse_address)
    }

    pub fn file(&mut self, flag: &Flag) -> Option<LabelledFile> {
        let (name, path) = self.text(flag)?;
        Some(LabelledFile { label: labelled_path(&name, path.as_ref()), path: path.into() })
    }

    /// The CA certificates in the flag's file, if it has one. `what` names the file in messages.
    pub fn extra_roots(&mut self, flag: &Flag, what: &str) -> Option<Vec<CertificateDer<'static>>> {
        let Some(file) = self.file(flag) else { return Some(Vec::new()) };
        let roots = self.check(file.parse(|pem| certificate::authorities(pem, what)))?;
        Some(roots.into_iter().map(|root| root.der).collect())
    }
}

pub const ADDRESS_FIX: &str = "use an IP address and a port, such as 127.0.0.1:50051 or [::]:50051";

pub fn parse_address(text: &str) -> Option<SocketAddr> {
    match text.strip_prefix("localhost:") {
        Some(port) => Some((Ipv4Addr::LOCALHOST, port.parse().ok()?).into()),
        None => text.parse().ok(),
    }
}
