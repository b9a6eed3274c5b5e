//! State that outlives a reload: pools, limiters, caches, filters.

use std::{
    any::{Any, TypeId},
    collections::HashMap,
    sync::{Arc, Weak},
};

use parking_lot::Mutex;

/// Holds nothing alive itself: what no plan uses any more is dropped with the last plan that did.
#[derive(Default)]
pub(crate) struct Registry(Mutex<HashMap<(TypeId, String), Weak<dyn Any + Send + Sync>>>);

impl Registry {
    pub(crate) fn get_or_try<T: Any + Send + Sync, E>(
        &self,
        key: &str,
        make: impl FnOnce() -> Result<T, E>,
    ) -> Result<Arc<T>, E> {
        let key = (TypeId::of::<T>(), key.to_owned());
        if let Some(kept) = self.0.lock().get(&key).and_then(|kept| kept.upgrade()?.downcast().ok()) {
            return Ok(kept);
        }
        let made = Arc::new(make()?);
        self.0.lock().insert(key, Arc::downgrade(&made) as _);
        Ok(made)
    }

    pub(crate) fn get_or<T: Any + Send + Sync>(&self, key: &str, make: impl FnOnce() -> T) -> Arc<T> {
        let Ok(kept) = self.get_or_try(key, || Ok::<_, std::convert::Infallible>(make()));
        kept
    }

    pub(crate) fn forget_dropped(&self) {
        self.0.lock().retain(|_, kept| kept.strong_count() > 0);
    }
}
