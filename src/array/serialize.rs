//! How the parts of a [`Status`](super::Status) are serialised: by md's names and numbers.

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{ArrayState, JournalMode, MemberId, MemberState, Metadata, Policy, SyncAction, Uuid};
use crate::layout::{Layout, Level};

macro_rules! serialize_as {
    ($($type:ty => $stored:ty, $store:expr, $load:expr;)*) => {$(
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                $store(*self).serialize(to)
            }
        }

        impl<'a> Deserialize<'a> for $type {
            fn deserialize<D: Deserializer<'a>>(from: D) -> Result<Self, D::Error> {
                let stored = <$stored>::deserialize(from)?;
                $load(stored.clone()).ok_or_else(|| Error::custom(format!("{stored} is not known")))
            }
        }
    )*};
}

fn name(value: impl ToString) -> String {
    value.to_string()
}

fn parsed<T: std::str::FromStr>(name: String) -> Option<T> {
    name.parse().ok()
}

macro_rules! one_of {
    ($($variant:ident)*) => {
        |wanted: String| [$(Self::$variant),*].into_iter().find(|it| name(it) == wanted)
    };
}

serialize_as! {
    Level => String, name, parsed;
    Metadata => String, name, parsed;
    Uuid => String, name, parsed;
    ArrayState => String, name, one_of!(ReadOnly ReadAuto Clean Active Broken);
    MemberState => String, name, one_of!(Active Rebuilding Replacement Spare Faulty Journal);
    Policy => String, name, one_of!(None Resync Bitmap Journal Ppl);
    JournalMode => String, name, one_of!(WriteThrough WriteBack);
    SyncAction => String, name, one_of!(Resync Recover Check Repair Reshape);
    Layout => u32, Layout::number, |number| Some(Layout::from_number(number));
    MemberId => usize, MemberId::number, |number| Some(MemberId::from_number(number));
}

pub fn or_default<'a, D: Deserializer<'a>>(from: D) -> Result<Uuid, D::Error> {
    Option::deserialize(from).map(Option::unwrap_or_default)
}

pub mod seconds {
    use std::time::Duration;

    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(span: &Duration, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_u64(span.as_secs())
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<Duration, D::Error> {
        u64::deserialize(from).map(Duration::from_secs)
    }
}

/// In seconds since 1970.
pub mod time {
    use std::time::{SystemTime, UNIX_EPOCH};

    use serde::{Deserializer, Serializer};

    pub fn serialize<S: Serializer>(time: &SystemTime, to: S) -> Result<S::Ok, S::Error> {
        super::seconds::serialize(&time.duration_since(UNIX_EPOCH).unwrap_or_default(), to)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<SystemTime, D::Error> {
        let time = UNIX_EPOCH.checked_add(super::seconds::deserialize(from)?);
        time.ok_or_else(|| serde::de::Error::custom("the time is out of range"))
    }
}
