//! What every method's request adds to its audit line.

use authlete_grpc::v1::Property;

use super::Operation;
use crate::{
    access::RequestedChanges,
    telemetry::{Audit, Fingerprint, Names},
};

pub fn request(
    request: &impl Operation,
    changes: &RequestedChanges,
    secrets: &[&str],
    audit: &mut Audit,
) {
    let RequestedChanges {
        kinds,
        scopes,
        add_scopes,
        remove_scopes,
        properties,
        set_properties,
        remove_properties,
        lifetimes: _,
    } = changes;
    audit.token = request.identifier().and_then(Fingerprint::of);
    audit.changes = Names::of(kinds, &[]);
    // An empty whole set is logged too, because it removes every item.
    audit.scopes = scopes.map(|scopes| Names::of(scopes, secrets).unwrap_or_default());
    audit.properties =
        properties.map(|all| Names::of(all.iter().map(Property::key), secrets).unwrap_or_default());
    audit.add_scopes = Names::of(*add_scopes, secrets);
    audit.remove_scopes = Names::of(*remove_scopes, secrets);
    audit.set_properties = Names::of(set_properties, secrets);
    audit.remove_properties = Names::of(*remove_properties, secrets);
}
