//! What every method's request adds to its audit line.

use authlete_grpc::v1::Property;

use super::operation::Operation;
use crate::{
    access::RequestedChanges,
    redact::PropertyValues,
    telemetry::{Audit, Fingerprint, Names},
};

pub fn request(
    request: &impl Operation,
    changes: &RequestedChanges,
    secrets: &[&str],
    values: &PropertyValues,
    audit: &mut Audit,
) {
    let RequestedChanges {
        kinds,
        scopes,
        add_scopes,
        remove_scopes,
        // `property_keys` logs these three.
        properties: _,
        set_properties: _,
        remove_properties: _,
        lifetimes: _,
    } = changes;
    audit.token = request.identifier().and_then(Fingerprint::of);
    audit.changes = Names::of(kinds, &[]);
    // An empty whole set is logged too, because it removes every item.
    audit.scopes = scopes.map(|scopes| Names::of(scopes, secrets).unwrap_or_default());
    audit.add_scopes = Names::of(*add_scopes, secrets);
    audit.remove_scopes = Names::of(*remove_scopes, secrets);
    property_keys(changes, secrets, values, audit);
}

/// An edit calls this again once it has read the values that its token has.
pub fn property_keys(
    changes: &RequestedChanges,
    secrets: &[&str],
    values: &PropertyValues,
    audit: &mut Audit,
) {
    let keys_of = |properties: &[Property]| {
        Names::of_keys(properties.iter().map(Property::key), secrets, values)
    };
    audit.properties = changes.properties.map(|all| keys_of(all).unwrap_or_default());
    audit.set_properties = keys_of(changes.set_properties);
    audit.remove_properties = Names::of_keys(changes.remove_properties, secrets, values);
}
