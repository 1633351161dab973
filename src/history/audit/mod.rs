//! Lists who wrote what, and when.

mod entry;
mod reader;
mod select;
mod summary;

pub use entry::{Entry, Role, arguments};
pub use reader::Audit;
pub use select::Query;
pub use summary::{Ranking, Summary};
