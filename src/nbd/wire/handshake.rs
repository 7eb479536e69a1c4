//! The options of the handshake, and their answers.

use super::{
    ALLOCATION, ALLOCATION_ID, ClientFlags, Export, MAX_PAYLOAD, OPTION_BYTES, OPTION_MAGIC,
    OPTION_REPLY_MAGIC, PREFERRED_BLOCK, Violation, field,
};

/// The header of one step of the handshake; `len` bytes of data follow it.
#[derive(Clone, Copy, Debug)]
pub struct ClientOption {
    code: u32,
    pub len: u32,
}

/// What follows the answer to an option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Option,
    Transmission,
    Close,
}

mod option {
    pub const EXPORT_NAME: u32 = 1;
    pub const ABORT: u32 = 2;
    pub const LIST: u32 = 3;
    pub const INFO: u32 = 6;
    pub const GO: u32 = 7;
    pub const STRUCTURED_REPLY: u32 = 8;
    pub const LIST_CONTEXTS: u32 = 9;
    pub const SET_CONTEXTS: u32 = 10;
}

mod answer {
    pub const ACK: u32 = 1;
    pub const SERVER: u32 = 2;
    pub const INFO: u32 = 3;
    pub const CONTEXT: u32 = 4;
    pub const UNSUPPORTED: u32 = 1 << 31 | 1;
    pub const INVALID: u32 = 1 << 31 | 3;
    pub const TOO_BIG: u32 = 1 << 31 | 9;
}

impl ClientOption {
    pub fn parse(header: &[u8; OPTION_BYTES]) -> Result<Self, Violation> {
        if u64::from_be_bytes(field(header, 0)) != OPTION_MAGIC {
            return Err(Violation("an option without its magic number"));
        }
        Ok(Self {
            code: u32::from_be_bytes(field(header, 8)),
            len: u32::from_be_bytes(field(header, 12)),
        })
    }

    /// The last words to a client whose option is longer than [`MAX_OPTION`](super::MAX_OPTION).
    pub fn refusal(self) -> Vec<u8> {
        match self.code {
            option::EXPORT_NAME => Vec::new(),
            _ => self.reply(answer::TOO_BIG, b"the option is too long"),
        }
    }

    /// What to send for this option and its `data`. There is one export, and any name selects it.
    pub fn answer(self, data: &[u8], client: &mut ClientFlags, export: Export) -> (Vec<u8>, Next) {
        let ack = self.reply(answer::ACK, &[]);
        let replies = match self.code {
            option::EXPORT_NAME => {
                let padding = vec![0; if client.no_zeroes { 0 } else { 124 }];
                return ([export.encode(), padding].concat(), Next::Transmission);
            }
            option::ABORT => return (ack, Next::Close),
            option::GO if is_info_request(data) => return (self.info(export), Next::Transmission),
            option::INFO if is_info_request(data) => self.info(export),
            option::LIST if data.is_empty() => {
                let empty_name = self.reply(answer::SERVER, &0u32.to_be_bytes());
                [empty_name, ack].concat()
            }
            option::STRUCTURED_REPLY if data.is_empty() => {
                client.structured = true;
                ack
            }
            option::LIST_CONTEXTS | option::SET_CONTEXTS => self.answer_contexts(data, client),
            option::LIST | option::INFO | option::GO | option::STRUCTURED_REPLY => {
                self.reply(answer::INVALID, b"the option has the wrong length")
            }
            _ => self.reply(answer::UNSUPPORTED, &[]),
        };
        (replies, Next::Option)
    }

    fn info(self, export: Export) -> Vec<u8> {
        const EXPORT: u16 = 0;
        const BLOCK_SIZE: u16 = 3;
        let info = |kind: u16, body: &[u8]| {
            self.reply(answer::INFO, &[&kind.to_be_bytes(), body].concat())
        };
        let preferred = PREFERRED_BLOCK.max(export.min_block);
        let sizes = [export.min_block, preferred, MAX_PAYLOAD].map(u32::to_be_bytes);
        let replies = [
            info(EXPORT, &export.encode()),
            info(BLOCK_SIZE, sizes.as_flattened()),
            self.reply(answer::ACK, &[]),
        ];
        replies.concat()
    }

    fn answer_contexts(self, data: &[u8], client: &mut ClientFlags) -> Vec<u8> {
        let (is_list, queries) = (self.code == option::LIST_CONTEXTS, context_queries(data));
        let queries = queries.filter(|_| is_list || client.structured);
        let is_wanted = queries.as_ref().is_some_and(|queries| {
            queries.contains(&ALLOCATION)
                || (is_list && (queries.is_empty() || queries.contains(&&b"base:"[..])))
        });
        if !is_list {
            client.block_status = is_wanted;
        }
        let ack = self.reply(answer::ACK, &[]);
        let id = u32::from(!is_list) * ALLOCATION_ID;
        let context = self.reply(answer::CONTEXT, &[&id.to_be_bytes(), ALLOCATION].concat());
        match queries {
            None => self.reply(
                answer::INVALID,
                b"the option is malformed, or comes too early",
            ),
            Some(_) if is_wanted => [context, ack].concat(),
            Some(_) => ack,
        }
    }

    fn reply(self, kind: u32, data: &[u8]) -> Vec<u8> {
        let magic = OPTION_REPLY_MAGIC.to_be_bytes();
        let words = [self.code, kind, data.len() as u32].map(u32::to_be_bytes);
        [&magic, words.as_flattened(), data].concat()
    }
}

fn take_number(data: &mut &[u8]) -> Option<usize> {
    Some(u32::from_be_bytes(field(data.split_off(..4)?, 0)) as usize)
}

/// Takes a length, and that many bytes.
fn take_counted<'a>(data: &mut &'a [u8]) -> Option<&'a [u8]> {
    take_number(data).and_then(|len| data.split_off(..len))
}

/// The queries, if `data` is a counted name and then a counted list of counted queries.
fn context_queries(mut data: &[u8]) -> Option<Vec<&[u8]>> {
    take_counted(&mut data)?;
    let queries = (0..take_number(&mut data)?).map(|_| take_counted(&mut data));
    queries.collect::<Option<_>>().filter(|_| data.is_empty())
}

/// Whether `data` is a counted name and then a counted list of 16-bit items.
fn is_info_request(mut data: &[u8]) -> bool {
    let list = take_counted(&mut data).and(data.split_first_chunk());
    list.is_some_and(|(count, items)| items.len() == 2 * usize::from(u16::from_be_bytes(*count)))
}
