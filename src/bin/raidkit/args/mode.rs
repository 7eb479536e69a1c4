//! Which mode a command line asks for.

use std::ffi::OsString;

use lexopt::{Arg, Parser};

use super::{Mode, Opt, by_letter, by_name, take_value};

impl Mode {
    pub(super) fn selected_by(option: Opt) -> Option<Self> {
        let found = Self::ALL.into_iter().find(|(_, own)| *own == option);
        found.map(|(mode, _)| mode)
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
            if spec.option == Opt::Infer {
                // It is also an option of --copy-out, which may follow.
                implied = Self::Infer;
            } else if let Some(mode) = Self::selected_by(spec.option) {
                return mode;
            }
            match spec.option {
                Opt::Query
                | Opt::Detail
                | Opt::Examine
                | Opt::ExamineBitmap
                | Opt::ExamineBadBlocks
                | Opt::ZeroSuperblock
                | Opt::Dump
                | Opt::Restore
                | Opt::Wait
                | Opt::WaitClean
                | Opt::Action
                | Opt::Stop
                    if implied == Self::Misc =>
                {
                    return Self::Misc;
                }
                Opt::Run | Opt::ReadOnly | Opt::Stop => changes_state = true,
                _ if implied == Self::Infer => {}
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
