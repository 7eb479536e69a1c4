//! The memory behind the pointers of a result.

use std::any::Any;
use std::ffi::{CString, c_char};
use std::fmt::Display;
use std::mem::MaybeUninit;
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

    pub fn texts(&mut self, texts: &[impl Display]) -> *const *const c_char {
        let pointers: Vec<_> = texts.iter().map(|text| self.text(text)).collect();
        self.list(pointers)
    }

    /// Gives the caller `result`, which points into this. `source` lives as long as both.
    pub fn give<T, S>(self, output: &mut MaybeUninit<*mut T>, result: T, source: S) {
        output.write(Box::into_raw(Box::new(Owned(result, self, source))).cast());
    }
}

/// What C is given a pointer to the start of.
#[repr(C)]
pub(super) struct Owned<T, S = ()>(T, Arena, pub S);

impl<T, S> Owned<T, S> {
    /// # Safety
    ///
    /// `result` is NULL, or came from [`Arena::give`] with these types and is not used again.
    pub unsafe fn take(result: *mut T) -> Option<Box<Self>> {
        // SAFETY: the caller's.
        (!result.is_null()).then(|| unsafe { Box::from_raw(result.cast()) })
    }
}
