//! The file beside a copy that says that it is not whole, and how far it has come.
//!
//! It is text, and only ever appended to:
//!
//! ```text
//! raidkit: the copy beside this file is not finished (1)
//! of SIZE FINGERPRINT
//! stamp NUMBER
//! flaw START END LETTER
//! wrong BYTES MEMBER
//! copied BYTES VERIFIED_BYTES
//! ```
//!
//! A `copied` line is written once the bytes that it counts are durable. Only the lines before the
//! last of them are believed. Each run begins with a `stamp`, which is `none` if its volume has none.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::report::Flaw;

const FIRST_LINE: &str = "raidkit: the copy beside this file is not finished (1)";
const MAX_LINE_BYTES: u64 = 8 << 10;

pub(super) enum Entry {
    Stamp(Option<u32>),
    Flaw(Range<u64>, Flaw),
    Wrong { bytes: u64, member: String },
    Copied { bytes: u64, verified: u64 },
}

impl Entry {
    fn parse(line: &str) -> Option<Self> {
        if let Some(stamp) = line.strip_prefix("stamp ") {
            return Some(Self::Stamp(stamp.parse().ok()));
        }
        let mut words = line.splitn(3, ' ');
        let (kind, number, rest) = (words.next()?, words.next()?.parse().ok()?, words.next()?);
        Some(match kind {
            "flaw" => {
                let (end, letter) = rest.split_once(' ')?;
                let mut flaws = Flaw::ALL.into_iter();
                let flaw = flaws.find(|flaw| letter.as_bytes() == [*flaw as u8])?;
                Self::Flaw(number..end.parse().ok()?, flaw)
            }
            "wrong" => Self::Wrong {
                bytes: number,
                member: rest.to_owned(),
            },
            "copied" => Self::Copied {
                bytes: number,
                verified: rest.parse().ok()?,
            },
            _ => return None,
        })
    }
}

/// The whole lines of a file, each with the offset of the next.
fn lines(mut file: &File) -> io::Result<impl Iterator<Item = (String, u64)>> {
    file.rewind()?;
    let (mut reader, mut end) = (BufReader::new(file), 0);
    Ok(std::iter::from_fn(move || {
        let mut line = String::new();
        end += reader
            .by_ref()
            .take(MAX_LINE_BYTES)
            .read_line(&mut line)
            .ok()? as u64;
        (line.pop() == Some('\n')).then_some((line, end))
    }))
}

fn unusable(reason: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason)
}

pub(super) struct Record {
    pub path: PathBuf,
    /// How many bytes the earlier runs copied.
    pub copied: u64,
    /// The volume's stamp when the last of them began.
    pub stamp: Option<u32>,
    file: BufWriter<File>,
}

impl Record {
    pub fn path_for(copy: &Path) -> PathBuf {
        let mut path = copy.to_owned();
        path.as_mut_os_string().push(".resume");
        path
    }

    /// Opens what is at `path`, unless that is some other file.
    fn open(path: &Path) -> io::Result<File> {
        let mut options = File::options();
        options.read(true).append(true).create(true).mode(0o600);
        let file = options.custom_flags(libc::O_NOFOLLOW).open(path)?;
        let found = file.metadata()?;
        let is_ours =
            || Ok::<_, io::Error>(lines(&file)?.next().is_some_and(|it| it.0 == FIRST_LINE));
        if found.is_file() && (found.len() == 0 || is_ours()?) {
            return Ok(file);
        }
        let reason = "it is not the record of a copy";
        Err(io::Error::new(io::ErrorKind::AlreadyExists, reason))
    }

    /// A record of nothing copied, of the volume that `subject` identifies.
    pub fn begin(path: PathBuf, subject: &str) -> io::Result<Self> {
        let mut file = Self::open(&path)?;
        file.set_len(0)?;
        file.write_all(format!("{FIRST_LINE}\nof {subject}\n").as_bytes())?;
        file.sync_data()?;
        Ok(Self {
            path,
            copied: 0,
            stamp: None,
            file: BufWriter::new(file),
        })
    }

    /// Opens the record of an earlier copy. `None` if that copy made nothing durable.
    pub fn reopen(path: PathBuf, subject: &str, size: u64) -> io::Result<Option<Self>> {
        if !path.exists() {
            return Ok(None);
        }
        let (file, mut stamp) = (Self::open(&path)?, None);
        let (mut all, mut last, mut reached) = (lines(&file)?.skip(1), None, 0);
        if all
            .next()
            .is_some_and(|(line, _)| line != format!("of {subject}"))
        {
            return Err(unusable(
                "it is of another volume, or the volume has changed since",
            ));
        }
        for (entry, end) in all.map_while(|(line, end)| Some((Entry::parse(&line)?, end))) {
            let range = match entry {
                Entry::Flaw(range, _) => range,
                Entry::Wrong { .. } => continue,
                Entry::Stamp(new) => {
                    stamp = new;
                    continue;
                }
                Entry::Copied { bytes, .. } => {
                    last = Some((bytes, stamp, end));
                    bytes..bytes
                }
            };
            if range.start < reached
                || range.end < range.start
                || range.end > size
                || (range.start | range.end) % 512 != 0
            {
                return Err(unusable("it is damaged"));
            }
            reached = range.end;
        }
        let Some((copied, stamp, end)) = last else {
            return Ok(None);
        };
        file.set_len(end)?;
        Ok(Some(Self {
            path,
            copied,
            stamp,
            file: BufWriter::new(file),
        }))
    }

    pub fn entries(&self) -> io::Result<impl Iterator<Item = Entry>> {
        Ok(lines(self.file.get_ref())?.filter_map(|(line, _)| Entry::parse(&line)))
    }

    pub fn append(&mut self, entry: &Entry) -> io::Result<()> {
        let file = &mut self.file;
        match entry {
            Entry::Stamp(Some(stamp)) => writeln!(file, "stamp {stamp}"),
            Entry::Stamp(None) => writeln!(file, "stamp none"),
            Entry::Flaw(Range { start, end }, flaw) => {
                writeln!(file, "flaw {start} {end} {}", *flaw as u8 as char)
            }
            Entry::Wrong { bytes, member } => {
                writeln!(file, "wrong {bytes} {:.1024}", member.replace('\n', " "))
            }
            Entry::Copied { bytes, verified } => {
                writeln!(file, "copied {bytes} {verified}")?;
                file.flush()?;
                file.get_ref().sync_data()
            }
        }
    }
}
