//! The five token operations.

use serde::Deserialize;
use strum::{Display, EnumString, IntoStaticStr, VariantArray};

#[derive(
    Clone, Copy, PartialEq, Eq, Deserialize, Display, EnumString, IntoStaticStr, VariantArray,
)]
#[strum(ascii_case_insensitive)]
pub enum Method {
    Update,
    List,
    Revoke,
    Delete,
    Create,
}

/// One value for each method.
#[derive(Default)]
pub struct PerMethod<T>([T; 5]);

impl<T> PerMethod<T> {
    pub fn new(make: impl FnMut(Method) -> T) -> Self {
        Self(
            [Method::Update, Method::List, Method::Revoke, Method::Delete, Method::Create]
                .map(make),
        )
    }

    pub fn get(&self, method: Method) -> &T {
        let [update, list, revoke, delete, create] = &self.0;
        match method {
            Method::Update => update,
            Method::List => list,
            Method::Revoke => revoke,
            Method::Delete => delete,
            Method::Create => create,
        }
    }
}
