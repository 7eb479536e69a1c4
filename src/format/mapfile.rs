//! GNU ddrescue's mapfile: which bytes of an image were read from its disk.
//!
//! After comments and one status line, each line is `position size status`. Only the status `+`
//! means that the bytes were read.

use std::ops::Range;

use super::error::require;

/// A longer file is refused. This holds about two million blocks.
pub(crate) const MAX_BYTES: u64 = 64 << 20;
/// ddrescue's own limit, which it also writes for a disk of unknown size.
const MAX_POSITION: u64 = i64::MAX as u64;

/// What a block's line says of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Status {
    NotTried = b'?',
    NotTrimmed = b'*',
    NotScraped = b'/',
    Bad = b'-',
    Finished = b'+',
}

impl Status {
    fn parse(word: &str) -> Option<Self> {
        use Status::*;
        let all = [NotTried, NotTrimmed, NotScraped, Bad, Finished];
        all.into_iter().find(|it| word.as_bytes() == [*it as u8])
    }
}

/// The line for one block, with its end.
pub(crate) fn block_line(range: &Range<u64>, status: Status) -> String {
    let (start, size) = (range.start, range.end - range.start);
    format!("0x{start:08X}  0x{size:08X}  {}\n", status as u8 as char)
}

/// As C writes it: hexadecimal after `0x`, octal after `0`, and else decimal.
fn number(word: &str) -> Option<u64> {
    let (digits, radix) = match word.as_bytes() {
        [b'0', b'x' | b'X', ..] => (&word[2..], 16),
        [b'0', ..] => (word, 8),
        _ => (word, 10),
    };
    let value = u64::from_str_radix(digits, radix).ok();
    value.filter(|&value| value <= MAX_POSITION)
}

fn block(words: &[&str]) -> Option<(Range<u64>, Status)> {
    let [start, size, status] = words else {
        return None;
    };
    let (start, size) = (number(start)?, number(size)?);
    Some((start..start + size, Status::parse(status)?))
}

/// A position, a letter for the phase, and since ddrescue 1.23 the number of the pass.
fn is_status_line(words: &[&str]) -> bool {
    matches!(words, [position, phase] | [position, phase, _]
        if number(position).is_some() && phase.len() == 1 && "?*/-FG+".contains(phase))
}

/// The ranges that were not read, in order. What the file does not mention was not read, so the
/// last one runs to the end of any disk.
pub(crate) fn unread_ranges(bytes: &[u8]) -> Result<Vec<Range<u64>>, String> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let (mut unread, mut is_first) = (Vec::new(), true);
    let (mut listed_to, mut read_to) = (0, 0);
    for (index, line) in bytes.split(|&byte| byte == b'\n').enumerate() {
        let line = line.split(|&byte| byte == b'#').next().unwrap_or(line);
        let line = String::from_utf8_lossy(line);
        let words: Vec<_> = line.split_ascii_whitespace().take(4).collect();
        if words.is_empty() || (std::mem::take(&mut is_first) && is_status_line(&words)) {
            continue;
        }
        let (range, status) = block(&words)
            .ok_or_else(|| format!("line {} is not a position, size and status", index + 1))?;
        require!(
            range.start >= listed_to,
            "line {} overlaps an earlier block, or is out of order",
            index + 1
        );
        listed_to = range.end;
        if status == Status::Finished {
            unread.extend(Some(read_to..range.start).filter(|gap| !gap.is_empty()));
            read_to = range.end;
        }
    }
    require!(listed_to > 0, "it lists no blocks");
    unread.push(read_to..u64::MAX);
    Ok(unread)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_reads_the_same() {
        for text in [
            "# by ddrescue\n0x200 + 1\n0x0 0x200 +\n0x200 0x200 -\n0x400 0x200 /\n0x600 0xA00 +\n",
            "\u{feff}0 ?\r\n0 512 +\r\n512 1024 *\r\n1536 2560 + # rest\r\n4096 512 ?",
            "0\t01000 +\n\n03000 0XA00 +\n",
        ] {
            let unread = unread_ranges(text.as_bytes());
            assert_eq!(unread, Ok(vec![512..1536, 4096..u64::MAX]), "{text}");
        }
    }

    #[test]
    fn damage_is_refused_with_its_line() {
        for (text, reason) in [
            ("", "no blocks"),
            ("0 + 1\n", "no blocks"),
            ("0 + 1\n0 512 +\n256 512 +\n", "line 3 overlaps"),
            ("0 + 1\n0 512 x\n", "line 2"),
            ("0 + 1\n0 -512 +\n", "line 2"),
            ("0 + 1\n0 512 +\n512 0x", "line 3"),
            ("0 + 1\n1 0xffffffffffffffff +\n", "line 2"),
        ] {
            let refusal = unread_ranges(text.as_bytes()).unwrap_err();
            assert!(refusal.contains(reason), "{text:?}: {refusal}");
        }
    }
}
