//! Storage under an array.
