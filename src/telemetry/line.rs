//! One line of the log, as text or JSON.
//!
//! tracing-subscriber's formatters go through `std::fmt` for every name and value, which takes
//! several times as long. That matters because every call writes a line.

use std::{fmt, io::Write, time::SystemTime};

use serde::Serialize;
use strum::EnumString;
use tracing::field::{Field, Visit};

#[derive(Clone, Copy, Default, PartialEq, EnumString)]
#[strum(ascii_case_insensitive)]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// A line that is being built. Writing to memory cannot fail, so errors are ignored here.
pub struct Line {
    format: LogFormat,
    bytes: Vec<u8>,
}

impl Line {
    pub fn new(format: LogFormat, level: &str, target: &str) -> Self {
        let mut line = Self { format, bytes: Vec::with_capacity(512) };
        let (start, rest) = match format {
            LogFormat::Text => ("", [" ", level, " ", target, ":"]),
            LogFormat::Json => {
                (r#"{"timestamp":""#, [r#"","level":""#, level, r#"","target":""#, target, "\""])
            }
        };
        line.push([start]);
        let _ = write!(line.bytes, "{}", humantime::format_rfc3339_micros(SystemTime::now()));
        line.push(rest);
        line
    }

    /// The message needs no escaping as text, because it never contains text from a caller.
    pub fn message(&mut self, message: &str) {
        match self.format {
            LogFormat::Text => self.push([" ", message]),
            LogFormat::Json => self.text("message", Some(message)),
        }
    }

    /// Adds a field whose value is quoted and escaped, unless that is `None`.
    #[inline(always)]
    pub fn text(&mut self, name: &str, value: Option<impl AsRef<str>>) {
        if let Some(value) = value {
            self.name(name);
            self.quote(value.as_ref());
        }
    }

    /// Adds a field whose value is a number or a boolean, unless that is `None`.
    #[inline(always)]
    pub fn value(&mut self, name: &str, value: Option<impl Serialize>) {
        if let Some(value) = value {
            self.name(name);
            let _ = serde_json::to_writer(&mut self.bytes, &value);
        }
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.push([if self.format == LogFormat::Json { "}\n" } else { "\n" }]);
        self.bytes
    }

    fn quote(&mut self, text: &str) {
        // This uses `fold` and not `any`, because the compiler vectorises a loop with no early exit.
        let needs_escape = |byte| !(b' '..=b'~').contains(&byte) | (byte == b'"') | (byte == b'\\');
        if !text.bytes().fold(false, |any, byte| any | needs_escape(byte)) {
            self.push(["\"", text, "\""]);
        } else if self.format == LogFormat::Json {
            let _ = serde_json::to_writer(&mut self.bytes, text);
        } else {
            // `Debug` escapes some terminal control characters that JSON would leave as they are.
            let _ = write!(self.bytes, "{text:?}");
        }
    }

    #[inline(always)]
    fn name(&mut self, name: &str) {
        match self.format {
            LogFormat::Text => self.push([" ", name, "="]),
            LogFormat::Json => self.push([",\"", name, "\":"]),
        }
    }

    #[inline(always)]
    fn push<const N: usize>(&mut self, parts: [&str; N]) {
        for part in parts {
            self.bytes.extend_from_slice(part.as_bytes());
        }
    }
}

/// Lets a line take the fields of a `tracing` event.
impl Visit for Line {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.text(field.name(), Some(value));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        match field.name() {
            "message" => self.message(&format!("{value:?}")),
            name => self.text(name, Some(format!("{value:?}"))),
        }
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.value(field.name(), Some(value));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.value(field.name(), Some(value));
    }
}
