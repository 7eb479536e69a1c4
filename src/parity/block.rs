//! What the safe API takes as input.

/// A data block: some bytes, or nothing, which counts as zeros.
///
/// Slices, arrays and vectors of bytes are blocks, and so are references, boxes and options of
/// blocks. Implement it for a buffer type of your own to pass a slice of those.
pub trait Block {
    /// The content, or `None` for a block of zeros.
    fn content(&self) -> Option<&[u8]>;
}

impl Block for [u8] {
    #[inline]
    fn content(&self) -> Option<&[u8]> {
        Some(self)
    }
}

impl<const N: usize> Block for [u8; N] {
    #[inline]
    fn content(&self) -> Option<&[u8]> {
        Some(self)
    }
}

impl Block for Vec<u8> {
    #[inline]
    fn content(&self) -> Option<&[u8]> {
        Some(self)
    }
}

impl<B: Block> Block for Option<B> {
    #[inline]
    fn content(&self) -> Option<&[u8]> {
        self.as_ref()?.content()
    }
}

macro_rules! block_behind {
    ($($pointer:ty),*) => {$(
        impl<B: Block + ?Sized> Block for $pointer {
            #[inline]
            fn content(&self) -> Option<&[u8]> {
                B::content(self)
            }
        }
    )*};
}

block_behind!(&B, &mut B, Box<B>);

/// The old and the new content of one data block, for an update of the parity.
#[derive(Clone, Copy, Debug)]
pub struct Change<'a> {
    pub(super) index: usize,
    pub(super) old: Option<&'a [u8]>,
    pub(super) new: Option<&'a [u8]>,
}

impl<'a> Change<'a> {
    /// Data block `index` held `old` and now holds `new`. P does not depend on the index.
    #[inline]
    pub fn new(
        index: usize,
        old: &'a (impl Block + ?Sized),
        new: &'a (impl Block + ?Sized),
    ) -> Self {
        Self::between(index, old.content(), new.content())
    }

    #[inline]
    pub(crate) fn between(index: usize, old: Option<&'a [u8]>, new: Option<&'a [u8]>) -> Self {
        Self { index, old, new }
    }
}
