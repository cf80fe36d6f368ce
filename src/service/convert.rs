//! The parts that several messages share, to and from Authlete's JSON.

use authlete_grpc::v1::{AuthzDetails, AuthzDetailsElement, GrantType, Property};

use crate::authlete::{Object, wire};

const GRANT_TYPE_PREFIX: &str = "GRANT_TYPE_";

/// An empty identifier counts as unset.
pub fn given(identifier: &Option<String>) -> Option<&str> {
    identifier.as_deref().filter(|text| !text.is_empty())
}

pub fn unless_empty<T>(list: &[T]) -> Option<&[T]> {
    Some(list).filter(|list| !list.is_empty())
}

pub fn wire_property(Property { key, value, hidden }: &Property) -> wire::Property<'_> {
    wire::Property { key: key.as_deref(), value: value.as_deref(), hidden: *hidden }
}

pub fn wire_details(details: &AuthzDetails) -> wire::AuthzDetails<'_> {
    let AuthzDetails { elements, allow_empty: _ } = details;
    let elements = elements.iter().map(|element| {
        let AuthzDetailsElement {
            r#type,
            locations,
            actions,
            data_types,
            identifier,
            privileges,
            other_fields,
        } = element;
        wire::AuthzDetailsElement {
            r#type: r#type.as_deref(),
            locations: unless_empty(locations),
            actions: unless_empty(actions),
            data_types: unless_empty(data_types),
            identifier: identifier.as_deref(),
            privileges: unless_empty(privileges),
            other_fields: other_fields.as_deref(),
        }
    });
    wire::AuthzDetails { elements: elements.collect() }
}

pub fn wire_grant_type(grant_type: GrantType) -> &'static str {
    grant_type.as_str_name().trim_start_matches(GRANT_TYPE_PREFIX)
}

pub fn read_properties(parent: &Object) -> Vec<Property> {
    let properties = parent.objects("properties").map(|property| Property {
        key: property.text("key"),
        value: property.text("value"),
        hidden: property.flag("hidden"),
    });
    properties.collect()
}

pub fn read_details(parent: &Object) -> Option<AuthzDetails> {
    let details = parent.object("authorizationDetails")?;
    let elements = details.objects("elements").map(|element| AuthzDetailsElement {
        r#type: element.text("type"),
        locations: element.texts("locations"),
        actions: element.texts("actions"),
        data_types: element.texts("dataTypes"),
        identifier: element.text("identifier"),
        privileges: element.texts("privileges"),
        other_fields: element.json_text("otherFields"),
    });
    Some(AuthzDetails { elements: elements.collect(), allow_empty: false })
}

pub fn read_grant_type(parent: &Object) -> i32 {
    let name = parent.text("grantType").unwrap_or_default().to_ascii_uppercase();
    GrantType::from_str_name(&format!("{GRANT_TYPE_PREFIX}{name}")).unwrap_or_default().into()
}
