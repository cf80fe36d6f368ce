//! A lenient view of Authlete's JSON.
//!
//! By the time a reply arrives, Authlete has already applied the change. So a member that is
//! missing, null or of the wrong type is treated as absent, and does not fail the whole reply.

use std::{borrow::Cow, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::value::RawValue;

#[derive(Default)]
pub struct Object<'a> {
    members: Vec<(Name<'a>, &'a RawValue)>,
    /// The tokens of a page, which `parse_start` has read along with the rest.
    entries: Option<Vec<Object<'a>>>,
    /// Whether invalid UTF-8 in the reply was replaced with U+FFFD.
    pub(super) is_lossy: bool,
}

/// The member that has the tokens of a page.
pub const ENTRIES: &str = "accessTokens";

/// Reads an object. With `reads_entries`, it fails unless its `ENTRIES` are objects, or absent.
struct Reader {
    reads_entries: bool,
}

#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> Object<'a> {
    /// Discards serde's error, because it can quote the text, which may contain a token.
    pub fn parse(text: &'a str) -> Option<Self> {
        serde_json::from_str(text).ok()
    }

    /// Parses the object at the start of `text`, and ignores anything that a gateway has appended.
    pub fn parse_start(text: &'a str) -> Option<Self> {
        let read = |reads_entries| {
            serde_json::Deserializer::from_str(text).deserialize_map(Reader { reads_entries }).ok()
        };
        // Reading a page's tokens now saves scanning them again. If they are malformed, the second try
        // still reads the other members.
        read(true).or_else(|| read(false))
    }

    /// The tokens of a page, or `None` if they are absent, or not a list of objects.
    pub fn entries(&self) -> Option<&[Self]> {
        self.entries.as_deref()
    }

    /// Reads a string member, or a number member as text.
    pub fn text(&self, name: &str) -> Option<String> {
        self.borrowed_text(name).map(String::from)
    }

    pub fn borrowed_text(&self, name: &str) -> Option<Cow<'a, str>> {
        borrowed_text(self.get(name)?)
    }

    /// Like `text`, but a number does not count.
    pub fn string(&self, name: &str) -> Option<String> {
        self.text(name).filter(|_| self.raw(name).starts_with('"'))
    }

    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// Returns a member's JSON exactly as it was received.
    pub fn raw(&self, name: &str) -> &'a str {
        self.get(name).map_or("", RawValue::get)
    }

    pub fn set(&mut self, name: &'a str, value: &'a RawValue) {
        self.members.push((Name(name.into()), value));
    }

    pub fn is_empty(&self) -> bool {
        self.members.is_empty() && self.entries.is_none()
    }

    /// A number, also when it is quoted or written as `1.0e3`. Any fraction is dropped.
    pub fn integer(&self, name: &str) -> Option<i64> {
        let digits = self.get(name)?.get().trim_matches('"');
        digits.parse().ok().or_else(|| {
            let float = digits.parse::<f64>().ok().filter(|float| float.abs() < 2f64.powi(53));
            float.map(|float| float as i64)
        })
    }

    /// Like `integer`, for a number that is not negative.
    pub fn count(&self, name: &str) -> Option<i32> {
        let count = self.integer(name).filter(|count| *count >= 0)?;
        Some(count.try_into().unwrap_or(i32::MAX))
    }

    pub fn flag(&self, name: &str) -> Option<bool> {
        self.get(name)?.get().trim_matches('"').parse().ok()
    }

    pub fn object(&self, name: &str) -> Option<Self> {
        Self::parse(self.get(name)?.get())
    }

    pub fn texts(&self, name: &str) -> Vec<String> {
        self.items(name).filter_map(borrowed_text).map(String::from).collect()
    }

    pub fn objects(&self, name: &str) -> impl Iterator<Item = Self> {
        let Some(list) = self.get(name) else { return Vec::new().into_iter() };
        // Parse the list in one pass. If an item is not an object, parse each item separately.
        let one_by_one = || self.items(name).filter_map(|item| Self::parse(item.get())).collect();
        serde_json::from_str::<Vec<Self>>(list.get()).unwrap_or_else(|_| one_by_one()).into_iter()
    }

    /// Returns a member's JSON text, whether it was sent inside a string or as an object.
    pub fn json_text(&self, name: &str) -> Option<String> {
        self.text(name).or_else(|| self.raw(name).starts_with('{').then(|| self.raw(name).into()))
    }

    /// Returns a list's items, or `None` if the member is not a list. An absent member counts as an
    /// empty list.
    pub fn list(&self, name: &str) -> Option<Vec<&'a RawValue>> {
        self.get(name).map_or(Some(Vec::new()), |list| serde_json::from_str(list.get()).ok())
    }

    /// Like `list`, but also returns `None` if invalid UTF-8 may have been replaced in the
    /// list, because its items could then differ from what Authlete stores.
    pub fn lossless_list(&self, name: &str) -> Option<Vec<&'a RawValue>> {
        self.list(name)
            .filter(|_| !(self.is_lossy && self.raw(name).contains(char::REPLACEMENT_CHARACTER)))
    }

    fn items(&self, name: &str) -> impl Iterator<Item = &'a RawValue> + use<'a> {
        self.list(name).into_iter().flatten()
    }

    fn get(&self, name: &str) -> Option<&'a RawValue> {
        let (_, value) = self.members.iter().rfind(|(key, _)| key.0 == name)?;
        Some(*value).filter(|value| value.get() != "null")
    }
}

fn borrowed_text(value: &RawValue) -> Option<Cow<'_, str>> {
    let json = value.get();
    match json.bytes().next()? {
        b'"' if json.contains('\\') => serde_json::from_str(json).ok(),
        b'"' => Some(json.strip_prefix('"')?.strip_suffix('"')?.into()),
        b'-' | b'0'..=b'9' => Some(json.into()),
        _ => None,
    }
}

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Reader { reads_entries: false })
    }
}

impl<'de> Visitor<'de> for Reader {
    type Value = Object<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Object<'de>, A::Error> {
        let mut object = Object { members: Vec::with_capacity(12), ..Object::default() };
        while let Some(name) = members.next_key::<Name>()? {
            if self.reads_entries && name.0 == ENTRIES {
                object.entries = members.next_value()?;
            } else {
                object.members.push((name, members.next_value()?));
            }
        }
        Ok(object)
    }
}
