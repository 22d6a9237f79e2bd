//! What a guard can find.

/// Why the store must not be changed any more.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Harm {
    #[error(
        "the store was removed while in use ({0} is gone): copy out what you need before you unmount"
    )]
    Removed(String),
    #[error(
        "{0} was replaced while the store was in use, by hand or by another writer: copy out what you \
         need before you unmount"
    )]
    Replaced(String),
    #[error(
        "another writer has changed {0}, and no lock kept it out: use the store from one place at a time"
    )]
    OtherWriter(String),
}
