//! Reports on the metadata of members.
