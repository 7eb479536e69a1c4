//! Which mode a command line asks for.

use std::ffi::OsString;

use lexopt::{Arg, Parser};

use super::{Opt, by_letter, by_name, take_value};

/// mdadm's seven modes, and then our own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Create,
    Assemble,
    Build,
    Manage,
    Misc,
    Grow,
    Monitor,
    CopyOut,
    CopyIn,
    Scrub,
    Get,
    Set,
    Mdstat,
    Bench,
}

impl Mode {
    pub const ALL: [Self; 14] = [
        Self::Create,
        Self::Assemble,
        Self::Build,
        Self::Manage,
        Self::Misc,
        Self::Grow,
        Self::Monitor,
        Self::CopyOut,
        Self::CopyIn,
        Self::Scrub,
        Self::Get,
        Self::Set,
        Self::Mdstat,
        Self::Bench,
    ];

    /// The option that selects it.
    pub fn option(self) -> Opt {
        match self {
            Self::Create => Opt::Create,
            Self::Assemble => Opt::Assemble,
            Self::Build => Opt::Build,
            Self::Manage => Opt::Manage,
            Self::Misc => Opt::Misc,
            Self::Grow => Opt::Grow,
            Self::Monitor => Opt::Monitor,
            Self::CopyOut => Opt::CopyOut,
            Self::CopyIn => Opt::CopyIn,
            Self::Scrub => Opt::Scrub,
            Self::Get => Opt::Get,
            Self::Set => Opt::Set,
            Self::Mdstat => Opt::Mdstat,
            Self::Bench => Opt::Bench,
        }
    }

    pub(super) fn selected_by(option: Opt) -> Option<Self> {
        Self::ALL.into_iter().find(|mode| mode.option() == option)
    }

    /// The first option that names a mode or a report decides. Failing that, an operation on
    /// members means Manage. Mistakes are left for the real parse to find.
    pub(super) fn of(words: &[OsString]) -> Self {
        let mut parser = Parser::from_args(words);
        let (mut implied, mut operands) = (Self::Misc, 0);
        // With no member after it, `-f` beside one of these is `--force`, and not `--fail`.
        let (mut changes_state, mut has_more_than_f) = (false, false);
        while let Ok(Some(word)) = parser.next() {
            let is_f = word == Arg::Short('f');
            let spec = match word {
                Arg::Value(_) => {
                    operands += 1;
                    continue;
                }
                Arg::Short('W') if operands == 0 => by_letter('W', implied),
                Arg::Short('b') => by_letter('b', Self::Misc),
                Arg::Short(letter) => by_letter(letter, Self::Manage),
                Arg::Long(name) => by_name(name, implied),
            };
            let Ok(spec) = spec else { break };
            if let Some(mode) = Self::selected_by(spec.option) {
                return mode;
            }
            match spec.option {
                Opt::Query
                | Opt::Detail
                | Opt::Examine
                | Opt::ExamineBitmap
                | Opt::ExamineBadBlocks
                | Opt::ZeroSuperblock
                | Opt::Wait
                | Opt::WaitClean
                | Opt::Action
                | Opt::Stop
                    if implied == Self::Misc =>
                {
                    return Self::Misc;
                }
                Opt::Run | Opt::ReadOnly | Opt::Stop => changes_state = true,
                _ if spec.is_in(Self::Manage) && !spec.is_in(Self::Misc) => {
                    implied = Self::Manage;
                    has_more_than_f |= !is_f;
                }
                _ => {}
            }
            if take_value(spec, &mut parser).is_err() {
                break;
            }
        }
        if changes_state && !has_more_than_f && operands <= 1 {
            Self::Misc
        } else {
            implied
        }
    }
}
