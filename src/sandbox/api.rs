//! The state that the handlers of one API version use.

use std::sync::Arc;

use base64::{Engine, prelude::BASE64_STANDARD};
use parking_lot::{Mutex, MutexGuard};

use super::{
    Data,
    catalog::{Catalog, SECRET, SERVICE_ID},
    store::Store,
};

#[derive(Clone)]
pub struct Api {
    pub v3: bool,
    /// The value that a request's `Authorization` header must have.
    pub authorization: Arc<str>,
    pub catalog: Arc<Catalog>,
    /// Set for a request that asks for the fault `sandbox-not-applied`.
    pub keeps_old_items: bool,
    pub(super) store: Arc<Mutex<Store>>,
}

impl Api {
    /// Returns the v2 and v3 APIs, which share one token store.
    pub fn both_versions(data: Data) -> (Self, Self) {
        let basic = BASE64_STANDARD.encode(format!("{SERVICE_ID}:{SECRET}"));
        let v2 = Self {
            v3: false,
            keeps_old_items: false,
            authorization: format!("Basic {basic}").into(),
            catalog: Arc::new(data.catalog),
            store: Arc::new(Mutex::new(data.store)),
        };
        let v3 = Self { v3: true, authorization: format!("Bearer {SECRET}").into(), ..v2.clone() };
        (v2, v3)
    }

    pub fn store(&self) -> MutexGuard<'_, Store> {
        self.store.lock()
    }
}
