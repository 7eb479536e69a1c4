//! How mdadm's reports spell things, and how untrusted names stay text.

use std::borrow::Cow;
use std::fmt::{self, Display};
use std::time::SystemTime;

use raidkit::layout::{Layout, Level};

/// Lines of `label : value`, with the labels aligned on the right.
pub struct Report {
    label_width: usize,
    text: String,
}

impl Default for Report {
    fn default() -> Self {
        Self::with_label_width(15)
    }
}

impl Report {
    pub fn with_label_width(label_width: usize) -> Self {
        let text = String::new();
        Self { label_width, text }
    }

    pub fn field(&mut self, label: &str, value: impl Display) {
        let width = self.label_width;
        self.line(format_args!("{label:>width$} : {value}"));
    }

    /// A line of `--export`, for a shell, if there is a value.
    pub fn variable(&mut self, name: &str, value: Option<impl Display>) {
        if let Some(value) = value {
            self.line(format_args!("MD_{name}={}", shell_word(&value.to_string())));
        }
    }

    /// Whatever `line` holds, it makes one line, and does nothing to a terminal.
    pub fn line(&mut self, line: impl Display) {
        self.text += &printable(&line.to_string());
        self.blank();
    }

    pub fn blank(&mut self) {
        self.text.push('\n');
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Whether `c` would end a line, steer a terminal or reorder what is shown.
fn steers(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `json` with escapes for the characters of that kind which JSON lets through.
pub fn printable_json(json: &str) -> String {
    let spell = |c: char| match c {
        '\x7f'.. if steers(c) => format!("\\u{:04x}", u32::from(c)),
        _ => c.to_string(),
    };
    json.chars().map(spell).collect()
}

/// `text` with escapes for whatever [`steers`].
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(steers) {
        return text.into();
    }
    let spell = |c: char| match c {
        _ if !steers(c) => c.to_string(),
        _ if c.is_ascii() => format!("\\x{:02x}", u32::from(c)),
        _ => c.escape_unicode().to_string(),
    };
    text.chars().map(spell).collect()
}

/// `text` as the value of a shell assignment, quoted only if it has to be.
pub fn shell_word(text: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "%+,-./:=@_".contains(c);
    if text.chars().all(is_plain) {
        return text.to_owned();
    }
    format!("'{}'", printable(text).replace('\'', r"'\''"))
}

/// `text` as one word of mdadm.conf, quoted only if it has to be.
pub fn config_word(text: &str) -> String {
    let text = printable(text);
    match (text.contains('"'), text.contains('\'')) {
        (false, false) if !text.contains(char::is_whitespace) => text.into_owned(),
        (true, false) => format!("'{text}'"),
        _ => format!("\"{}\"", text.replace('"', r#""'"'""#)),
    }
}

/// An array's name, with a remark if it was made on `homehost`.
pub fn name_at_host(name: &str, homehost: Option<&str>) -> String {
    match name.split_once(':') {
        Some((host, _)) if Some(host) == homehost => format!("{name}  (local to host {host})"),
        _ => name.to_owned(),
    }
}

/// The letter and the power of the unit for `bytes`; `None` if they are few enough to read.
fn unit(bytes: u64) -> Option<(char, u32)> {
    match bytes >> 10 {
        ..5000 => None,
        5000..0x20_0000 => Some(('M', 2)),
        0x20_0000..0x8000_0000 => Some(('G', 3)),
        _ => Some(('T', 4)),
    }
}

fn two_decimals(bytes: u64, unit: u128) -> String {
    let hundredths = (u128::from(bytes) * 100 + unit / 2) / unit;
    format!("{}.{:02}", hundredths / 100, hundredths % 100)
}

/// What follows a size in a report: ` (6.00 MiB 6.29 MB)`, or nothing for a small one.
pub fn human_size(bytes: u64) -> String {
    unit(bytes).map_or_else(String::new, |(letter, power)| {
        let [binary, decimal] = [1024u128, 1000].map(|base| two_decimals(bytes, base.pow(power)));
        format!(" ({binary} {letter}iB {decimal} {letter}B)")
    })
}

pub fn kibibytes(bytes: u64) -> String {
    format!("{}{}", bytes / 1024, human_size(bytes))
}

/// `1 spare`, `2 spares`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Those of `words` whose condition holds, each after a space.
pub fn words_if(words: &[(bool, &str)]) -> String {
    let shown = words.iter().filter(|(is_shown, _)| *is_shown);
    shown.map(|(_, word)| format!(" {word}")).collect()
}

/// A size as `--export` has it: `6.29MB`, or nothing for a small one.
pub fn brief_size(bytes: u64) -> String {
    unit(bytes).map_or_else(String::new, |(letter, power)| {
        format!("{}{letter}B", two_decimals(bytes, 1000u128.pow(power)))
    })
}

/// A size as `--query` has it: `6.00MiB`.
pub fn binary_size(bytes: u64) -> String {
    match unit(bytes) {
        Some((letter, power)) => format!("{}{letter}iB", two_decimals(bytes, 1024u128.pow(power))),
        None => format!("{}KiB", bytes / 1024),
    }
}

/// A layout as reports have it: `left-symmetric`, `near=2`.
pub fn layout(level: Level, layout: Layout) -> String {
    if level != Level::Raid10 {
        return layout.name(level).unwrap_or_else(|| "-unknown-".into());
    }
    let apart = if layout.is_offset() { "offset" } else { "far" };
    match (layout.near_copies(), layout.far_copies()) {
        (1, 1) => "NO REDUNDANCY".into(),
        (near, 1) => format!("near={near}"),
        (1, far) => format!("{apart}={far}"),
        (near, far) => format!("near={near}, {apart}={far}"),
    }
}

pub fn epoch_seconds(time: SystemTime) -> u64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH);
    since.unwrap_or_default().as_secs()
}

/// `time` in the local zone, as C's `ctime` has it: `Sun Dec  6 07:20:25 2026`.
#[allow(unsafe_code)]
pub fn local_time(time: SystemTime) -> String {
    let seconds = epoch_seconds(time);
    let mut text = [0u8; 64];
    let len = seconds.try_into().map_or(0, |seconds| {
        let mut parts = std::mem::MaybeUninit::uninit();
        // SAFETY: `localtime_r` fills `parts` unless it returns null, the format ends in NUL, and
        // `strftime` writes no more than the length that it is given.
        unsafe {
            let parts = libc::localtime_r(&seconds, parts.as_mut_ptr());
            if parts.is_null() {
                return 0;
            }
            let format = c"%a %b %e %H:%M:%S %Y";
            libc::strftime(text.as_mut_ptr().cast(), text.len(), format.as_ptr(), parts)
        }
    });
    match len {
        0 => format!("{seconds} seconds after 1970"),
        _ => String::from_utf8_lossy(&text[..len]).into_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_change_unit_where_mdadm_does() {
        assert_eq!(human_size(5000 * 1024 - 1), "");
        assert_eq!(human_size(5000 * 1024), " (4.88 MiB 5.12 MB)");
        assert_eq!(human_size((2 << 30) - 1), " (2048.00 MiB 2147.48 MB)");
        assert_eq!(human_size(2 << 30), " (2.00 GiB 2.15 GB)");
        assert_eq!(human_size(2 << 40), " (2.00 TiB 2.20 TB)");
        assert_eq!(brief_size(u64::MAX), "18446744.07TB");
    }

    #[test]
    fn names_stay_text() {
        assert_eq!(printable("é\x1b[2J\n\u{202e}"), r"é\x1b[2J\x0a\u{202e}");
        assert_eq!(
            printable_json("\"é\u{9b}\x7f\u{202e}\"\n"),
            "\"é\\u009b\\u007f\\u202e\"\n"
        );
        assert_eq!(shell_word("nas:data-1"), "nas:data-1");
        assert_eq!(shell_word("$(a) it's\n"), r"'$(a) it'\''s\x0a'");
    }

    #[test]
    fn a_quoted_name_reads_back_from_the_configuration() {
        for name in ["plain", "two words", "it's", "\"hi\"", "'\" #\"'"] {
            let line = format!("ARRAY name={}", config_word(name));
            let config = raidkit::config::Config::parse(line.as_bytes(), "test").unwrap();
            assert_eq!(config.arrays[0].name.as_deref(), Some(name));
        }
    }
}
