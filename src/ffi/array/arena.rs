//! The memory behind the pointers of a result.

use std::any::Any;
use std::ffi::{CString, c_char};
use std::fmt::Display;
use std::ptr;

pub(super) fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', "\u{fffd}")).unwrap_or_default()
}

/// What it is given stays at one address until it is dropped.
#[derive(Default)]
pub(super) struct Arena(Vec<Box<dyn Any>>);

impl Arena {
    /// NULL if there are no items.
    pub fn list<T: 'static>(&mut self, items: impl IntoIterator<Item = T>) -> *const T {
        let items = Vec::from_iter(items);
        if items.is_empty() {
            return ptr::null();
        }
        let start = items.as_ptr();
        self.0.push(Box::new(items));
        start
    }

    /// A list of pointers, so that a later version can make the items longer.
    pub fn each<S, T: 'static>(
        &mut self,
        sources: &[S],
        convert: impl Fn(&mut Self, &S) -> T,
    ) -> *const *const T {
        let mut pointers = Vec::new();
        for source in sources {
            let item = convert(self, source);
            pointers.push(self.list([item]));
        }
        self.list(pointers)
    }

    pub fn text(&mut self, text: impl Display) -> *const c_char {
        self.list(c_string(&text.to_string()).into_bytes_with_nul())
            .cast()
    }

    pub fn optional_text(&mut self, text: Option<impl Display>) -> *const c_char {
        text.map_or(ptr::null(), |text| self.text(text))
    }
}
