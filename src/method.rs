//! The methods of `TokenService`.

use serde::Deserialize;
use strum::{Display, EnumString, IntoStaticStr, VariantArray};

#[derive(
    Clone, Copy, Debug, PartialEq, Deserialize, Display, EnumString, IntoStaticStr, VariantArray,
)]
#[strum(ascii_case_insensitive)]
pub enum Method {
    Update,
    Get,
    List,
    Revoke,
    Delete,
    Create,
}

impl Method {
    /// The method whose endpoint at Authlete this one calls, and whose rate limit and circuit
    /// breaker it therefore shares.
    pub fn endpoint(self) -> Self {
        if self == Self::Get { Self::Update } else { self }
    }

    /// The endpoints that `methods` call, each once.
    pub fn endpoints_of(methods: &[Self]) -> Vec<Self> {
        let is_called =
            |endpoint: &Self| methods.iter().any(|method| method.endpoint() == *endpoint);
        Self::VARIANTS.iter().copied().filter(is_called).collect()
    }
}

/// One value for each method.
#[derive(Default)]
pub struct PerMethod<T>([T; Method::VARIANTS.len()]);

impl<T> PerMethod<T> {
    pub fn new(make: impl FnMut(Method) -> T) -> Self {
        use Method::*;
        Self([Update, Get, List, Revoke, Delete, Create].map(make))
    }

    #[expect(clippy::indexing_slicing, reason = "the array has one value for each method")]
    pub fn get(&self, method: Method) -> &T {
        &self.0[method as usize]
    }

    #[expect(clippy::indexing_slicing, reason = "the array has one value for each method")]
    pub fn get_mut(&mut self, method: Method) -> &mut T {
        &mut self.0[method as usize]
    }
}
