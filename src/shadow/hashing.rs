//! The hasher for keys and members, whose names users choose.

/// SipHash with a random key.
#[cfg(not(test))]
pub type SipState = std::hash::RandomState;
/// With a fixed key, so that a seed gives the same run each time.
#[cfg(test)]
pub type SipState = std::hash::BuildHasherDefault<std::hash::DefaultHasher>;
