//! A token's scopes and properties, and what an edit makes of them.
//!
//! They are read strictly: an item that was skipped would be wiped by the write.

use std::collections::{HashMap, HashSet};

use authlete_grpc::v1::{Property, TokenUpdateRequest};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::{
    authlete::{Object, wire::Item},
    call::CallError,
    service::{
        convert::wire_property,
        update::changes::{edits_properties, edits_scopes},
    },
};

/// The lists that a request edits. One that it leaves alone is not read.
#[derive(Default)]
pub struct Lists {
    scopes: Vec<String>,
    properties: Vec<(Stored, Box<RawValue>)>,
}

#[derive(Deserialize)]
struct Stored {
    key: String,
    value: Option<String>,
    hidden: Option<bool>,
}

/// Why `reply` does not show that the removals of `edit` happened, if it does not.
pub fn failed_removal(edit: &TokenUpdateRequest, reply: &Object) -> Option<&'static str> {
    if edit.remove_scopes.is_empty() && edit.remove_properties.is_empty() {
        return None;
    }
    match Lists::read(reply, edit) {
        Ok(lists) => {
            lists.still_have_removed(edit).then_some("the token still has what the edit removed")
        }
        Err(_) => Some("its reply cannot be read, so it does not show that the removal happened"),
    }
}

/// Returns `edit` with each member that `set_properties` leaves unset taken from the `stored`
/// property of the same key. To Authlete, a member that is left out means empty or visible.
pub fn completed(edit: &TokenUpdateRequest, stored: &[Property]) -> TokenUpdateRequest {
    let mut edit = edit.clone();
    let mut by_key: HashMap<_, _> =
        edit.set_properties.iter_mut().map(|new| (new.key().to_owned(), new)).collect();
    for old in stored {
        let Some(new) = by_key.get_mut(old.key()) else { continue };
        new.value = new.value.take().or_else(|| old.value.clone());
        new.hidden = new.hidden.or(old.hidden.filter(|hidden| *hidden));
    }
    edit
}

/// The properties that a token should have after `edit`, in no particular order.
pub fn edited(before: &[Property], edit: &TokenUpdateRequest) -> Vec<Property> {
    let named = named_keys(edit);
    let kept = before.iter().filter(|old| !named.contains(old.key()));
    kept.chain(&edit.set_properties).cloned().collect()
}

fn named_keys(edit: &TokenUpdateRequest) -> HashSet<&str> {
    let removed = edit.remove_properties.iter().map(String::as_str);
    edit.set_properties.iter().map(Property::key).chain(removed).collect()
}

impl Lists {
    pub fn read(reply: &Object, edit: &TokenUpdateRequest) -> Result<Self, CallError> {
        let mut lists = Self::default();
        if edits_scopes(edit) {
            lists.scopes =
                read_list(reply, "scopes", |item| serde_json::from_str(item.get()).ok())?;
        }
        if edits_properties(edit) {
            lists.properties = read_list(reply, "properties", |item| {
                // serde would take an array for a struct too.
                let object = Some(item.get()).filter(|json| json.starts_with('{'))?;
                Some((serde_json::from_str(object).ok()?, item.to_owned()))
            })?;
        }
        Ok(lists)
    }

    /// The new scopes, or `None` if they are as `edit` wants them.
    pub fn scopes_after(&self, edit: &TokenUpdateRequest) -> Option<Vec<String>> {
        let removed: HashSet<_> = edit.remove_scopes.iter().collect();
        let mut present: HashSet<_> = self.scopes.iter().collect();
        let kept = self.scopes.iter().filter(|scope| !removed.contains(scope));
        let added = edit.add_scopes.iter().filter(|scope| present.insert(scope));
        Some(kept.chain(added).cloned().collect()).filter(|scopes| *scopes != self.scopes)
    }

    /// The new properties, or `None` if they are as `edit` wants them.
    pub fn properties_after(self, edit: &TokenUpdateRequest) -> Option<Vec<Item<'_>>> {
        let mut unplaced: HashMap<_, _> =
            edit.set_properties.iter().map(|new| (new.key(), new)).collect();
        let named = named_keys(edit);
        let mut items = Vec::new();
        let old_count = self.properties.len();
        for (stored, json) in self.properties {
            items.extend(match unplaced.remove(stored.key.as_str()) {
                Some(new) if stored.is(new) => Some(Item::Kept(json)),
                Some(new) => Some(Item::Given(wire_property(new))),
                None if named.contains(stored.key.as_str()) => None,
                None => Some(Item::Kept(json)),
            });
        }
        let added = edit.set_properties.iter().filter(|new| unplaced.contains_key(new.key()));
        items.extend(added.map(wire_property).map(Item::Given));
        let all_kept = items.iter().all(|item| matches!(item, Item::Kept(_)));
        (!all_kept || items.len() != old_count).then_some(items)
    }

    /// Whether these lists have something that `edit` removes.
    fn still_have_removed(&self, edit: &TokenUpdateRequest) -> bool {
        let scopes: HashSet<_> = self.scopes.iter().collect();
        let keys: HashSet<_> = self.properties.iter().map(|(stored, _)| &stored.key).collect();
        edit.remove_scopes.iter().any(|scope| scopes.contains(scope))
            || edit.remove_properties.iter().any(|key| keys.contains(key))
    }
}

impl Stored {
    fn is(&self, new: &Property) -> bool {
        self.value == new.value && self.hidden.unwrap_or_default() == new.hidden()
    }
}

fn read_list<T>(
    reply: &Object,
    name: &'static str,
    read: impl Fn(&RawValue) -> Option<T>,
) -> Result<Vec<T>, CallError> {
    let items = reply.lossless_list(name).and_then(|items| items.into_iter().map(read).collect());
    items.ok_or(CallError::Unreadable(name))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(reply: &str, edit: &TokenUpdateRequest) -> Option<Lists> {
        Lists::read(&Object::parse(reply).unwrap(), edit).ok()
    }

    fn names(names: &str) -> Vec<String> {
        names.split_whitespace().map(String::from).collect()
    }

    fn property(key: &str, value: &str) -> Property {
        Property { key: Some(key.into()), value: Some(value.into()), hidden: None }
    }

    #[test]
    fn scopes_keep_their_order_and_new_ones_come_last_once() {
        for (add, remove, expected) in [
            ("c c a", "", Some("a b c")),
            ("c", "a x", Some("b c")),
            ("", "a b", Some("")),
            ("b", "x", None),
        ] {
            let edit = TokenUpdateRequest {
                add_scopes: names(add),
                remove_scopes: names(remove),
                ..Default::default()
            };
            let lists = read(r#"{"scopes":["a","b"],"properties":"not read"}"#, &edit).unwrap();
            assert_eq!(lists.scopes_after(&edit), expected.map(names));
        }
    }

    #[test]
    fn properties_that_are_not_named_go_back_as_they_came() {
        let reply = r#"{"properties":[{"key":"a","value":"1","hidden":false},{"key":"b", "hidden":true,"new":1.0}]}"#;
        let kept = r#"{"key":"b", "hidden":true,"new":1.0}"#;
        let cases = [
            (vec![property("a", "1")], "x", None),
            (
                vec![property("c", "3"), property("a", "2")],
                "",
                Some(format!(r#"[{{"key":"a","value":"2"}},{kept},{{"key":"c","value":"3"}}]"#)),
            ),
            (vec![], "a", Some(format!("[{kept}]"))),
            (vec![], "a b", Some("[]".into())),
        ];
        for (set_properties, remove, expected) in cases {
            let edit = TokenUpdateRequest {
                set_properties,
                remove_properties: names(remove),
                ..Default::default()
            };
            let lists = read(reply, &edit).unwrap();
            assert_eq!(
                lists.properties_after(&edit).map(|items| serde_json::to_string(&items).unwrap()),
                expected
            );
        }
    }

    #[test]
    fn a_list_is_read_whole_or_not_at_all() {
        let edit = TokenUpdateRequest {
            add_scopes: names("a"),
            remove_properties: names("k"),
            ..Default::default()
        };
        assert!(
            read("{}", &edit).is_some()
                && read(r#"{"scopes":null,"properties":null}"#, &edit).is_some()
        );
        for scopes in [r#""a b""#, "{}", "[null]", "[7]", r#"["\ud800"]"#] {
            assert!(read(&format!(r#"{{"scopes":{scopes}}}"#), &edit).is_none(), "{scopes}");
        }
        for item in [
            "null",
            r#"["k","v",true]"#,
            r#"{"value":"v"}"#,
            r#"{"key":"k","value":7}"#,
            r#"{"key":"k","hidden":"yes"}"#,
        ] {
            assert!(read(&format!(r#"{{"properties":[{item}]}}"#), &edit).is_none(), "{item}");
        }
    }
}
