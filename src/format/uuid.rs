//! The identity of an array or of a member.

use std::fmt;
use std::str::FromStr;

/// A 128-bit identifier, written as mdadm writes it: `0d6c8a2e:51f3b7c4:9e02d1aa:7b44c3f0`.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Uuid([u8; 16]);

impl Uuid {
    /// A new identifier from the system's random source.
    #[must_use]
    pub fn random() -> Self {
        Self(::uuid::Uuid::new_v4().into_bytes())
    }

    /// The identifier with these bytes, in the order in which they are printed.
    #[must_use]
    pub const fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }

    /// The bytes, in the order in which they are printed.
    #[must_use]
    pub const fn as_bytes(&self) -> &[u8; 16] {
        &self.0
    }

    /// The four printed groups as numbers, which is how 0.90 stores them.
    pub(super) fn words(self) -> [u32; 4] {
        let (groups, _) = self.0.as_chunks();
        std::array::from_fn(|index| u32::from_be_bytes(groups[index]))
    }

    pub(super) fn from_words(words: [u32; 4]) -> Self {
        Self(zerocopy::transmute!(words.map(u32::to_be_bytes)))
    }
}

impl fmt::Display for Uuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d] = self.words();
        write!(f, "{a:08x}:{b:08x}:{c:08x}:{d:08x}")
    }
}

impl fmt::Debug for Uuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Uuid({self})")
    }
}

/// The text is not a [`Uuid`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a UUID: it needs 32 hexadecimal digits, with any punctuation")]
pub struct ParseUuidError(String);

impl FromStr for Uuid {
    type Err = ParseUuidError;

    /// Accepts 32 hexadecimal digits in either case, among any ASCII punctuation and spaces.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits: String = text
            .chars()
            .filter(|c| !c.is_ascii_punctuation() && *c != ' ')
            .collect();
        match u128::from_str_radix(&digits, 16) {
            Ok(value) if digits.len() == 32 => Ok(Self(value.to_be_bytes())),
            _ => Err(ParseUuidError(text.to_owned())),
        }
    }
}
