//! For the library's builders, whose settings a command line may leave out.

pub trait Maybe: Sized {
    /// Calls `set` with `value`, if there is one.
    fn maybe<T>(self, value: Option<T>, set: impl FnMut(Self, T) -> Self) -> Self {
        value.into_iter().fold(self, set)
    }
}

impl<Builder> Maybe for Builder {}
