//! The values of options.

use std::ffi::OsStr;
use std::fmt::Display;
use std::path::Path;
use std::str::FromStr;

use super::{Arguments, Opt};
use crate::failure::{Failure, Result};

impl Arguments {
    pub fn path(&self, option: Opt) -> Option<&Path> {
        self.value(option).map(Path::new)
    }

    pub fn text(&self, option: Opt) -> Result<Option<&str>> {
        self.value(option).map(text).transpose()
    }

    pub fn is(&self, option: Opt, word: &str) -> bool {
        self.value(option).is_some_and(|value| value == word)
    }

    /// For a type whose errors say what was given and what is expected.
    pub fn parsed<T: FromStr<Err: Display>>(&self, option: Opt) -> Result<Option<T>> {
        let parsed = self.text(option)?.map(str::parse).transpose();
        parsed.map_err(|error| Failure::usage(format!("{option}: {error}")))
    }

    /// What `read` makes of the value. If it makes nothing, the user is told what is `expected`.
    pub fn read<T>(
        &self,
        option: Opt,
        expected: &str,
        read: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let refuse = |text| Failure::usage(format!("{option} takes {expected}, not '{text}'"));
        self.text(option)?
            .map(|text| read(text).ok_or_else(|| refuse(text)))
            .transpose()
    }

    /// Whether to bypass the page cache, if the command line says.
    pub fn direct(&self) -> Result<Option<bool>> {
        if self.has(Opt::Direct) {
            return self
                .refuse(&[Opt::Buffered], "contradicts --direct")
                .map(|()| Some(true));
        }
        Ok(self.has(Opt::Buffered).then_some(false))
    }

    /// Whether reports are to be lines of mdadm.conf.
    pub fn is_brief(&self) -> bool {
        self.has(Opt::Brief) || (self.has(Opt::Scan) && self.count(Opt::Verbose) < 2)
    }

    pub fn number(&self, option: Opt) -> Result<Option<u32>> {
        self.read(option, "a whole number", |text| text.parse().ok())
    }

    /// In bytes.
    pub fn size(&self, option: Opt) -> Result<Option<u64>> {
        self.read(
            option,
            "a size in KiB, or with K, M, G, T or s (sectors) after it",
            size,
        )
    }

    /// In bytes. The inner `None` stands for `max`.
    pub fn size_or_max(&self, option: Opt) -> Result<Option<Option<u64>>> {
        if self.is(option, "max") {
            return Ok(Some(None));
        }
        match self.size(option)? {
            Some(0) => Err(Failure::usage(format!("{option} cannot be 0"))),
            size => Ok(size.map(Some)),
        }
    }
}

fn text(word: &OsStr) -> Result<&str> {
    word.to_str()
        .ok_or_else(|| Failure::usage(format!("'{}' is not UTF-8", word.display())))
}

/// Splits `NAME=VALUE`.
pub fn assignment(word: &OsStr) -> Result<(String, String)> {
    let (name, value) = text(word)?.split_once('=').ok_or_else(|| {
        Failure::usage(format!(
            "expected ATTRIBUTE=VALUE, not '{}'",
            word.display()
        ))
    })?;
    Ok((name.to_owned(), value.to_owned()))
}

fn size(text: &str) -> Option<u64> {
    let suffix = text.trim_start_matches(|c: char| c.is_ascii_digit());
    let digits = text.strip_suffix(suffix)?;
    let unit = match suffix.to_ascii_uppercase().as_str() {
        "S" => 512,
        "" | "K" | "KIB" => 1 << 10,
        "M" | "MIB" => 1 << 20,
        "G" | "GIB" => 1 << 30,
        "T" | "TIB" => 1 << 40,
        _ => return None,
    };
    digits
        .parse::<u64>()
        .ok()?
        .checked_mul(unit)
        .filter(|&bytes| bytes <= i64::MAX as u64)
}

#[cfg(test)]
mod tests {
    use super::size;

    #[test]
    fn sizes_are_kib_unless_they_say_otherwise() {
        assert_eq!(size("64"), Some(64 << 10));
        assert_eq!(size("3s"), Some(1536));
        assert_eq!(size("2M"), Some(2 << 20));
        assert_eq!(size("5TiB"), Some(5 << 40));
        for bad in ["", "M", "-1", "1.5G", "1MB", "1é", "99999999999T"] {
            assert_eq!(size(bad), None, "{bad}");
        }
    }
}
