//! Address arithmetic for C.
