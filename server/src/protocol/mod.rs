//! Cosmos DB's REST protocol, as its Python and JavaScript clients speak it. Nothing here does I/O.

pub mod failure;
pub mod hash;
pub mod headers;
pub mod item;
pub mod key;
pub mod partition_key;
pub mod query;
pub mod reply;
pub mod route;
