//! The syntax of mdadm.conf: bytes in, a [`Config`] out, and no I/O.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::str::FromStr;

use super::policy::PolicyLine;
use super::{ArrayLine, Config, Error, ErrorKind};
use crate::array::Metadata;

const MAX_WARNINGS: usize = 100;
const MAX_PATH_BYTES: usize = 4096;

/// A word without its quotes.
struct Word {
    bytes: Vec<u8>,
    line: usize,
}

impl Word {
    fn text(&self) -> Cow<'_, str> {
        text_of(&self.bytes)
    }

    fn is(&self, text: &str) -> bool {
        self.bytes.eq_ignore_ascii_case(text.as_bytes())
    }
}

/// What is not UTF-8 is taken for Latin-1.
fn text_of(bytes: &[u8]) -> Cow<'_, str> {
    let latin1 = |_| bytes.iter().copied().map(char::from).collect();
    str::from_utf8(bytes).map_or_else(latin1, Cow::Borrowed)
}

/// The keyword that `word` is, or is short for.
fn keyword_of(word: &Word) -> Option<&'static str> {
    let given = word.text().to_ascii_lowercase();
    KEYWORDS
        .into_iter()
        .find(|name| given.len() >= 3 && name.starts_with(&given))
}

/// Whether an indented `line` is a statement of its own, and does not continue `before`.
fn is_misplaced(line: &[Word], before: &[Word]) -> bool {
    let is_capitals = |word: &Word| !word.bytes.iter().any(u8::is_ascii_lowercase);
    let takes_any_word = matches!(keyword_of(&before[0]), Some("auto" | "mailfrom"));
    line.first().is_some_and(|first| {
        keyword_of(first).is_some()
            && (is_capitals(first) || (line.len() > 1 && before.len() > 1 && !takes_any_word))
    })
}

/// `text`, without its middle if that is needed to keep it to a few lines.
fn shortened(text: String) -> String {
    const KEPT: usize = 120;
    if text.len() <= 3 * KEPT {
        return text;
    }
    let head = text.floor_char_boundary(KEPT);
    let tail = text.ceil_char_boundary(text.len() - KEPT);
    format!("{} ... {}", &text[..head], &text[tail..])
}

fn path(bytes: &[u8]) -> PathBuf {
    OsStr::from_bytes(bytes).into()
}

/// An abbreviation means the first that it fits.
const KEYWORDS: [&str; 15] = [
    "devices",
    "array",
    "mailaddr",
    "mailfrom",
    "program",
    "create",
    "homehost",
    "homecluster",
    "auto",
    "policy",
    "part-policy",
    "sysfs",
    "monitordelay",
    "encryption_no_verify",
    "probing",
];

impl Config {
    /// Reads one file's content. `file_name` is for messages.
    ///
    /// # Errors
    ///
    /// [`Syntax`](ErrorKind::Syntax) for a value that cannot be read: without it, a line would
    /// match more than was meant.
    pub fn parse(bytes: &[u8], file_name: &str) -> Result<Self, Error> {
        let mut parser = Parser {
            file_name,
            config: Self::default(),
        };
        for statement in parser.statements(&decode(bytes))? {
            parser.statement(&statement[0], &statement[1..])?;
        }
        Ok(parser.config)
    }

    /// The first host counts. `<ignore>` names none, so it gives way.
    pub(super) fn offer_host(&mut self, host: &str) {
        self.homehost
            .take_if(|first| first.eq_ignore_ascii_case("<ignore>"));
        self.homehost.get_or_insert(host.to_owned());
    }
}

/// Takes off a byte-order mark, and turns the UTF-16 that one announces into UTF-8.
fn decode(bytes: &[u8]) -> Cow<'_, [u8]> {
    let from_utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = rest.as_chunks().0.iter().copied().map(unit).collect();
        Cow::Owned(String::from_utf16_lossy(&units).into_bytes())
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes),
        _ => bytes.into(),
    }
}

/// Splits at LF, CRLF or CR. Files that were joined may have a byte-order mark on any line.
fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n')
        .map(|line| line.strip_suffix(b"\r").unwrap_or(line))
        .flat_map(|line| line.split(|&byte| byte == b'\r'))
        .map(|line| line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line))
}

/// What follows the blank that `text` starts with. Text pasted from a web page has no-break spaces.
fn after_blank(text: &[u8]) -> Option<&[u8]> {
    match text {
        [b' ' | b'\t' | b'\x0c', rest @ ..] | [0xc2, 0xa0, rest @ ..] => Some(rest),
        _ => None,
    }
}

struct Parser<'a> {
    file_name: &'a str,
    config: Config,
}

impl Parser<'_> {
    fn error(&self, line: usize, message: impl Display) -> Error {
        let message = shortened(message.to_string());
        ErrorKind::Syntax.because(format!("{}, line {line}: {message}", self.file_name))
    }

    fn warn(&mut self, line: usize, message: impl Display) {
        let warning = match self.config.warnings.len() {
            ..MAX_WARNINGS => self.error(line, message),
            MAX_WARNINGS => self.error(line, "from here on, warnings are left out"),
            _ => return,
        };
        self.config.warnings.push(warning.message);
    }

    /// Warns of `word`, which is quoted between `before` and `after`.
    fn warn_of(&mut self, before: &str, word: &Word, after: &str) {
        self.warn(word.line, format!("{before}{:?} {after}", word.text()));
    }

    /// The words of each line and its continuations; no statement is empty.
    fn statements(&mut self, text: &[u8]) -> Result<Vec<Vec<Word>>, Error> {
        let mut statements: Vec<Vec<Word>> = Vec::new();
        for (line, number) in lines(text).zip(1..) {
            if line.contains(&0) {
                return Err(self.error(number, "this is not text; save the file as UTF-8"));
            }
            let words = self.words(line, number);
            match statements.last_mut() {
                Some(last) if after_blank(line).is_some() && is_misplaced(&words, last) => {
                    let keyword = words[0].text();
                    self.warn(number, format!("{keyword} is indented, which mdadm takes to continue the line before; it is read as a line of its own"));
                    statements.push(words);
                }
                Some(last) if after_blank(line).is_some() => last.extend(words),
                _ if words.is_empty() => {}
                _ => statements.push(words),
            }
        }
        Ok(statements)
    }

    fn words(&mut self, mut rest: &[u8], line: usize) -> Vec<Word> {
        let mut words = Vec::new();
        let (mut word, mut quote) = (None::<Vec<u8>>, None);
        while let [byte, after @ ..] = rest {
            if let Some(after) = after_blank(rest).filter(|_| quote.is_none()) {
                words.extend(word.take());
                rest = after;
                continue;
            }
            if *byte == b'#' && word.is_none() {
                break;
            }
            let word = word.get_or_insert_default();
            match (quote, *byte) {
                (None, b'"' | b'\'') => quote = Some(*byte),
                (Some(open), byte) if open == byte => quote = None,
                (_, byte) => word.push(byte),
            }
            rest = after;
        }
        if quote.is_some() {
            self.warn(line, "a quote is not closed; it ends with the line");
        }
        words
            .into_iter()
            .chain(word)
            .map(|bytes| Word { bytes, line })
            .collect()
    }

    fn statement(&mut self, keyword: &Word, words: &[Word]) -> Result<(), Error> {
        match keyword_of(keyword) {
            Some("devices") => self.devices(words)?,
            Some("array") => self.array(keyword.line, words)?,
            Some("mailaddr") => {
                let address = self.only(keyword, words, self.config.mail_address.is_some());
                if let Some(address) = address {
                    self.config.mail_address = Some(address.text().into());
                }
            }
            Some("program") => {
                if let Some(program) = self.only(keyword, words, self.config.program.is_some()) {
                    self.config.program = Some(path(&program.bytes));
                }
            }
            Some("mailfrom") if !words.is_empty() => {
                let words: Vec<_> = words.iter().map(Word::text).collect();
                self.config.mail_from.get_or_insert(words.join(" "));
            }
            Some("homehost") => {
                for word in words {
                    self.config.offer_host(&word.text());
                }
            }
            Some("auto") => self.auto(words),
            Some("policy") => self.policy(words),
            Some(_) => {}
            None => self.warn_of("unknown keyword ", keyword, "ignored"),
        }
        Ok(())
    }

    /// The one value of a setting, unless it `is_set` already.
    fn only<'w>(&mut self, keyword: &Word, words: &'w [Word], is_set: bool) -> Option<&'w Word> {
        let name = keyword.text().to_ascii_uppercase();
        if words.is_empty() {
            self.warn(keyword.line, format!("{name} has no value"));
        }
        for extra in words.iter().skip(usize::from(!is_set)) {
            self.warn_of(&format!("{name} takes one value; "), extra, "ignored");
        }
        words.first().filter(|_| !is_set)
    }

    fn auto(&mut self, words: &[Word]) {
        let mut known = Vec::new();
        for word in words {
            match word.text().to_ascii_lowercase() {
                text if text == "homehost" || text.starts_with(['+', '-']) => known.push(text),
                text => self.warn(word.line, format!("unknown word {text:?} ignored")),
            }
        }
        self.config.auto.get_or_insert(known);
    }

    /// A word that is not understood may have been a restriction, so the line goes with it.
    fn policy(&mut self, words: &[Word]) {
        let mut line = PolicyLine::default();
        match words.iter().find(|word| !line.take(&word.text())) {
            Some(word) => self.warn_of("", word, "is not supported in POLICY; line ignored"),
            None => self.config.policies.push(line),
        }
    }

    fn devices(&mut self, words: &[Word]) -> Result<(), Error> {
        for word in words {
            check_glob(&word.text()).map_err(|reason| self.error(word.line, reason))?;
            if word.is("<ignore>") || (word.bytes.contains(&b'=') && !word.bytes.contains(&b'/')) {
                let doubt = "is taken for a device; is it meant for an ARRAY line?";
                self.warn_of("", word, doubt);
            }
            let special = ["partitions", "containers"]
                .into_iter()
                .find(|name| word.is(name));
            self.config
                .devices
                .push(special.map_or_else(|| path(&word.bytes), PathBuf::from));
        }
        Ok(())
    }

    /// An identity that cannot be read is an error: without it the line would match too much.
    fn array(&mut self, line: usize, words: &[Word]) -> Result<(), Error> {
        let mut array = ArrayLine::default();
        for word in words {
            let taken = array.take(word);
            match taken.map_err(|reason| self.error(word.line, reason))? {
                Taken::Yes => {}
                Taken::Unknown => self.warn_of("unknown word ", word, "ignored"),
                Taken::Second => self.warn_of("", word, "ignored; the first counts"),
                Taken::Container => {
                    let reason = "IMSM and DDF containers are not supported; line ignored";
                    self.warn(line, reason);
                    return Ok(());
                }
            }
        }
        if array.identifies() {
            self.config.arrays.push(array);
        } else {
            self.warn(
                line,
                "ARRAY needs uuid=, name=, super-minor= or devices=; line ignored",
            );
        }
        Ok(())
    }
}

enum Taken {
    Yes,
    Unknown,
    Second,
    Container,
}

impl ArrayLine {
    fn take(&mut self, word: &Word) -> Result<Taken, String> {
        let equals = word.bytes.iter().position(|&byte| byte == b'=');
        let Some(equals) = equals.filter(|&at| !word.bytes[..at].contains(&b'/')) else {
            return self.take_device(word);
        };
        let tag = String::from_utf8_lossy(&word.bytes[..equals]).to_ascii_lowercase();
        let raw = &word.bytes[equals + 1..];
        let value = &*text_of(raw);
        let lower = &*value.to_ascii_lowercase();
        let versions = self.metadata.zip(lower.parse::<Metadata>().ok());
        let outcome = match &*tag {
            "container" | "member" => return Ok(Taken::Container),
            "metadata" | "level" if is_container(lower) => return Ok(Taken::Container),
            _ if value.is_empty() => Err("it has no value".to_owned()),
            "uuid" => parse_once(&mut self.uuid, value),
            "name" => parse_once(&mut self.name, value),
            "super-minor" => parse_once(&mut self.super_minor, value),
            "level" => parse_once(&mut self.level, lower),
            "num-devices" | "disks" => parse_once(&mut self.num_devices, value),
            // These leave open where the superblock is.
            "metadata" if matches!(lower, "1" | "default") => Ok(()),
            // As in mdadm, whose own tests count on it.
            "metadata" if versions.is_some_and(|(first, new)| first != new) => {
                return Ok(Taken::Second);
            }
            "metadata" => parse_once(&mut self.metadata, lower),
            "spares" => parse_once(&mut self.spares, value),
            "spare-group" => parse_once(&mut self.spare_group, value),
            // The superblocks tell that.
            "bitmap" if matches!(lower, "internal" | "none") => Ok(()),
            "bitmap" if raw.len() > MAX_PATH_BYTES => Err("the path is too long".to_owned()),
            "bitmap" => set_once(&mut self.bitmap, path(raw)),
            "auto" => check_auto(lower).and_then(|()| parse_once(&mut self.auto, lower)),
            "devices" => String::from_utf8_lossy(raw)
                .split(',')
                .try_for_each(|glob| check_glob(glob).map(|()| self.devices.push(glob.to_owned()))),
            _ => return Ok(Taken::Unknown),
        };
        outcome.map_err(|reason| format!("bad {:?}: {reason}", word.text()))?;
        Ok(Taken::Yes)
    }

    fn take_device(&mut self, word: &Word) -> Result<Taken, String> {
        if self.ignored || self.device.is_some() || word.bytes.is_empty() {
            return Err(format!(
                "expected tag=value, with no space, but found {:?}",
                word.text()
            ));
        }
        if word.bytes.len() > MAX_PATH_BYTES {
            return Err(format!("a path has at most {MAX_PATH_BYTES} bytes"));
        }
        self.ignored = word.is("<ignore>");
        self.device = (!self.ignored).then(|| path(&word.bytes));
        Ok(Taken::Yes)
    }
}

fn set_once<T: PartialEq>(field: &mut Option<T>, value: T) -> Result<(), String> {
    if field.as_ref().is_some_and(|earlier| *earlier != value) {
        return Err("the line has another value for it already".to_owned());
    }
    *field = Some(value);
    Ok(())
}

fn parse_once<T>(field: &mut Option<T>, text: &str) -> Result<(), String>
where
    T: PartialEq + FromStr<Err: Display>,
{
    set_once(field, text.parse::<T>().map_err(|error| error.to_string())?)
}

fn is_container(name: &str) -> bool {
    matches!(name, "imsm" | "ddf" | "container") || name.starts_with("external:")
}

fn check_auto(value: &str) -> Result<(), String> {
    match value.trim_end_matches(|c: char| c.is_ascii_digit() || c == '-') {
        "" | "no" | "yes" | "md" | "mdp" | "p" | "part" => Ok(()),
        _ => Err("use yes, no, md, mdp or part, and optionally a number".to_owned()),
    }
}

fn check_glob(glob: &str) -> Result<(), String> {
    match glob::Pattern::new(glob) {
        _ if glob.is_empty() => Err("a device name is empty".to_owned()),
        Err(error) => Err(format!("{glob:?} is not a valid pattern: {}", error.msg)),
        Ok(_) => Ok(()),
    }
}
