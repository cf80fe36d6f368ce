//! The parts that several messages share, to and from Authlete's JSON.

use authlete_grpc::v1::{AuthzDetails, AuthzDetailsElement, GrantType, Property};

use crate::authlete::{Object, wire};

const GRANT_TYPE_PREFIX: &str = "GRANT_TYPE_";

pub fn unless_empty<T>(list: Vec<T>) -> Option<Vec<T>> {
    Some(list).filter(|list| !list.is_empty())
}

pub fn wire_properties(properties: Vec<Property>) -> Vec<wire::Property> {
    properties
        .into_iter()
        .map(|Property { key, value, hidden }| wire::Property { key, value, hidden })
        .collect()
}

pub fn wire_details(details: AuthzDetails) -> wire::AuthzDetails {
    let elements = details.elements.into_iter().map(|element| wire::AuthzDetailsElement {
        r#type: element.r#type,
        locations: unless_empty(element.locations),
        actions: unless_empty(element.actions),
        data_types: unless_empty(element.data_types),
        identifier: element.identifier,
        privileges: unless_empty(element.privileges),
        other_fields: element.other_fields,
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
    Some(AuthzDetails { elements: elements.collect() })
}

pub fn read_grant_type(parent: &Object) -> i32 {
    let name = parent.text("grantType").unwrap_or_default().to_ascii_uppercase();
    GrantType::from_str_name(&format!("{GRANT_TYPE_PREFIX}{name}")).unwrap_or_default().into()
}
