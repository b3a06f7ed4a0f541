//! The handle of a keyspace.

use chainleaf_bwtree::Keyspace;

use crate::arguments::required;
use crate::status::Result;

/// An ordered map from byte strings to byte strings. A write survives a crash of the process once
/// it returns, and survives a power loss within a second.
pub struct KeyspaceHandle(pub Keyspace);

pub fn keyspace_of(handle: Option<&KeyspaceHandle>) -> Result<&Keyspace> {
    Ok(&required(handle, "keyspace")?.0)
}
