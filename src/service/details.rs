//! Compares authorization details by their meaning, whatever their order or their JSON's format.

use std::collections::HashSet;

use authlete_grpc::v1::{AuthzDetails, AuthzDetailsElement};
use serde_json::Value;

/// The members that have a field of their own, by their JSON name and that field's name. Authlete
/// overwrites such a member of `other_fields` with the field, even if the field is unset.
const TYPED: [(&str, &str); 6] = [
    ("type", "type"),
    ("identifier", "identifier"),
    ("locations", "locations"),
    ("actions", "actions"),
    ("datatypes", "data_types"),
    ("privileges", "privileges"),
];

/// The members of `other_fields` that Authlete would lose, each with the field where it belongs.
pub fn overwritten_members(element: &AuthzDetailsElement) -> Vec<(&'static str, &'static str)> {
    let meaning = Meaning::of(element);
    TYPED.into_iter().filter(|(member, _)| meaning.others.get(member).is_some()).collect()
}

/// Whether a reply has `shown` other details than were `sent`.
pub fn differ(sent: &AuthzDetails, shown: &AuthzDetails) -> bool {
    let [sent, shown] = [sent, shown]
        .map(|details| details.elements.iter().map(Meaning::of).collect::<HashSet<_>>());
    sent != shown
}

/// One element, in a form that is equal for elements that mean the same.
#[derive(PartialEq, Eq, Hash)]
struct Meaning<'a> {
    /// The values of each member in `TYPED`.
    typed: [Vec<&'a str>; 6],
    /// `other_fields`, without the members that only repeat a field.
    others: Value,
}

impl<'a> Meaning<'a> {
    fn of(element: &'a AuthzDetailsElement) -> Self {
        let AuthzDetailsElement {
            r#type,
            identifier,
            locations,
            actions,
            data_types,
            privileges,
            other_fields,
        } = element;
        let typed =
            [r#type.as_slice(), identifier.as_slice(), locations, actions, data_types, privileges]
                .map(|values| sorted_set(values.iter().map(String::as_str)));

        let text = other_fields.as_deref().unwrap_or("{}");
        // JSON that is too deep or too large to parse can be compared only as text.
        let mut others = serde_json::from_str(text)
            .unwrap_or_else(|_| Value::String(text.split_whitespace().collect()));
        normalize(&mut others);
        if let Value::Object(members) = &mut others {
            for ((name, _), values) in TYPED.iter().zip(&typed) {
                if members.get(*name).and_then(strings).as_ref() == Some(values) {
                    members.remove(*name);
                }
            }
        }
        Self { typed, others }
    }
}

/// An empty string counts as no value.
fn sorted_set<'a>(values: impl IntoIterator<Item = &'a str>) -> Vec<&'a str> {
    let mut set: Vec<_> = values.into_iter().filter(|value| !value.is_empty()).collect();
    set.sort_unstable();
    set.dedup();
    set
}

/// The values of a member that is a string or a list of strings.
fn strings(member: &Value) -> Option<Vec<&str>> {
    let items = member.as_array().map_or(std::slice::from_ref(member), Vec::as_slice);
    items.iter().map(Value::as_str).collect::<Option<Vec<_>>>().map(sorted_set)
}

/// Undoes two habits of JSON libraries: they write 25 as 25.0, and they drop members that are null.
fn normalize(value: &mut Value) {
    match value {
        Value::Number(number) if number.is_f64() => {
            // A whole float is printed with no fraction. Adding 0 turns -0 into 0.
            let shortest = number.as_f64().and_then(|float| (float + 0.0).to_string().parse().ok());
            *number = shortest.unwrap_or_else(|| number.clone());
        }
        Value::Array(items) => items.iter_mut().for_each(normalize),
        Value::Object(members) => members.retain(|_, member| {
            normalize(member);
            !member.is_null()
        }),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn agree(sent: &str, shown: &str) -> bool {
        let [sent, shown] = [sent, shown].map(|json| AuthzDetailsElement {
            r#type: Some("pay".into()),
            actions: vec!["read".into(), "write".into()],
            other_fields: Some(json.into()),
            ..Default::default()
        });
        Meaning::of(&sent) == Meaning::of(&shown)
    }

    #[test]
    fn other_fields_are_compared_by_their_meaning() {
        let deep = |gap: &str| format!(r#"{{"a":{gap}{}1{}}}"#, "[".repeat(200), "]".repeat(200));
        for (sent, shown, expected) in [
            (r#"{"a":[25,{"b":null}],"c":0}"#, r#"{"c":-0.0,"a":[25.0,{}]}"#, true),
            (r#"{"a":12345678901234567000}"#, r#"{"a":1.2345678901234567E19}"#, true),
            (r#"{"a":0.1,"b":1e300}"#, r#"{"a":1.0e-1,"b":1.0E300}"#, true),
            (r#"{"type":"pay","actions":["write","read"],"locations":[]}"#, "{}", true),
            (&deep(""), &deep(" "), true),
            (&deep(""), "{}", false),
            (r#"{"a":9007199254740993}"#, r#"{"a":9007199254740992}"#, false),
            (r#"{"a":[1,2]}"#, r#"{"a":[2,1]}"#, false),
            (r#"{"a":[null]}"#, r#"{"a":[]}"#, false),
            (r#"{"type":"other"}"#, "{}", false),
            (r#"{"actions":["read"]}"#, "{}", false),
            (r#"{"locations":[7]}"#, "{}", false),
        ] {
            assert_eq!(agree(sent, shown), expected, "{sent} {shown}");
        }
    }
}
