//! Remembers which id a token's name had, so that an edit can take the id's lock
//! before it reads the token, and then never has to read twice. Both are kept only as the hashes that name their locks.

use lru::LruCache;
use parking_lot::Mutex;

use crate::store::Key;

/// This many entries take about 6 MiB.
const CAPACITY: usize = 50_000;

pub struct KnownIds(Mutex<LruCache<Key, Key>>);

impl Default for KnownIds {
    /// A cache with a capacity would allocate for all of it at once.
    fn default() -> Self {
        Self(Mutex::new(LruCache::unbounded()))
    }
}

impl KnownIds {
    /// Only a guess: the name may since have passed to another token.
    pub fn get(&self, name: Key) -> Option<Key> {
        self.0.lock().get(&name).copied()
    }

    pub fn remember(&self, name: Key, id: Key) {
        let mut ids = self.0.lock();
        ids.put(name, id);
        if ids.len() > CAPACITY {
            ids.pop_lru();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::sha256;

    #[test]
    fn a_full_cache_forgets_the_name_that_was_used_longest_ago() {
        let ids = KnownIds::default();
        let name = |number: usize| sha256(number.to_string());
        (0..CAPACITY).for_each(|number| ids.remember(name(number), [1; 32]));
        ids.get(name(0));
        ids.remember(name(CAPACITY), [1; 32]);
        assert_eq!([0, 1, 2].map(|number| ids.get(name(number)).is_some()), [true, false, true]);
    }
}
