//! The syntax of LVM's text: `key = value`, `key = [value, ...]` and `key { ... }`.

use crate::format::error::require;

/// LVM itself nests five deep.
const MAX_DEPTH: usize = 16;
const MAX_VALUES: usize = 1 << 19;

pub(super) enum Value<'a> {
    /// A number, or another word without quotes.
    Word(&'a str),
    /// Without its quotes, and with its backslashes: no name that matters here has one.
    Text(&'a str),
    List(Vec<Value<'a>>),
    Section(Section<'a>),
}

impl<'a> Value<'a> {
    pub fn number(&self) -> Option<u64> {
        match self {
            Self::Word(word) => word.parse().ok(),
            _ => None,
        }
    }

    pub fn text(&self) -> Option<&'a str> {
        match self {
            Self::Text(text) => Some(text),
            _ => None,
        }
    }
}

pub(super) struct Section<'a>(Vec<(&'a str, Value<'a>)>);

impl<'a> Section<'a> {
    pub fn parse(text: &'a str) -> Result<Self, String> {
        let mut parser = Parser {
            rest: text.split('\0').next().unwrap_or(text),
            values: 0,
        };
        parser.section(0)
    }

    fn get(&self, key: &str) -> Option<&Value<'a>> {
        let entry = self.0.iter().find(|(name, _)| *name == key);
        entry.map(|(_, value)| value)
    }

    pub fn number(&self, key: &str) -> Result<u64, String> {
        let number = self.get(key).and_then(Value::number);
        number.ok_or_else(|| format!("{key} is missing, or is not a count"))
    }

    pub fn text(&self, key: &str) -> Result<&'a str, String> {
        let text = self.get(key).and_then(Value::text);
        text.ok_or_else(|| format!("{key} is missing"))
    }

    /// Empty if there is none.
    pub fn list(&self, key: &str) -> &[Value<'a>] {
        match self.get(key) {
            Some(Value::List(list)) => list,
            _ => &[],
        }
    }

    pub fn sections(&self) -> impl Iterator<Item = (&'a str, &Self)> {
        self.0.iter().filter_map(|(name, value)| match value {
            Value::Section(section) => Some((*name, section)),
            _ => None,
        })
    }

    /// The sections within the one called `key`.
    pub fn sections_of(&self, key: &str) -> impl Iterator<Item = (&'a str, &Self)> {
        let found = self.sections().find(|(name, _)| *name == key);
        found
            .into_iter()
            .flat_map(|(_, section)| section.sections())
    }
}

struct Parser<'a> {
    rest: &'a str,
    values: usize,
}

impl<'a> Parser<'a> {
    fn skip_space(&mut self) {
        self.rest = self.rest.trim_ascii_start();
        while self.rest.starts_with('#') {
            let (_, next) = self.rest.split_once('\n').unwrap_or_default();
            self.rest = next.trim_ascii_start();
        }
    }

    fn take(&mut self, sign: char) -> bool {
        self.skip_space();
        let rest = self.rest.strip_prefix(sign);
        rest.map(|rest| self.rest = rest).is_some()
    }

    fn word(&mut self) -> Result<&'a str, String> {
        self.skip_space();
        let ends_word = |c: char| c.is_ascii_whitespace() || "#={}[],\"".contains(c);
        let length = self.rest.find(ends_word).unwrap_or(self.rest.len());
        require!(length > 0, "a name or a value is missing");
        let word;
        (word, self.rest) = self.rest.split_at(length);
        Ok(word)
    }

    fn count_value(&mut self) -> Result<(), String> {
        self.values += 1;
        require!(self.values <= MAX_VALUES, "it has over {MAX_VALUES} values");
        Ok(())
    }

    fn scalar(&mut self) -> Result<Value<'a>, String> {
        self.count_value()?;
        if !self.take('"') {
            return self.word().map(Value::Word);
        }
        let mut is_escaped = false;
        let length = self.rest.bytes().position(|byte| {
            let ends = byte == b'"' && !is_escaped;
            is_escaped = byte == b'\\' && !is_escaped;
            ends
        });
        let (text, rest) = self.rest.split_at(length.ok_or("a string has no end")?);
        self.rest = &rest[1..];
        Ok(Value::Text(text))
    }

    fn value(&mut self) -> Result<Value<'a>, String> {
        if !self.take('[') {
            return self.scalar();
        }
        self.count_value()?;
        let mut list = Vec::new();
        while !self.take(']') {
            list.push(self.scalar()?);
            self.take(',');
        }
        Ok(Value::List(list))
    }

    fn section(&mut self, depth: usize) -> Result<Section<'a>, String> {
        require!(depth <= MAX_DEPTH, "it nests over {MAX_DEPTH} deep");
        self.count_value()?;
        let mut entries = Vec::new();
        loop {
            self.skip_space();
            if (depth == 0 && self.rest.is_empty()) || (depth > 0 && self.take('}')) {
                return Ok(Section(entries));
            }
            let key = self.word()?;
            let value = if self.take('{') {
                Value::Section(self.section(depth + 1)?)
            } else {
                require!(self.take('='), "a name has no value");
                self.value()?
            };
            entries.push((key, value));
        }
    }
}
