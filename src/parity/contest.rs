//! Decides from timings which strategy one class of call uses. It reads no clock itself.
//!
//! One strategy is the champion, and does nearly all the work. After each rest it is timed, and
//! now and then a challenger is timed straight after it, so that a busy machine slows both alike.
//! A challenger that is ahead gets another bout at once, until it has fallen behind or has a
//! clear lead. No one bout gives that lead, and every strategy is tried again and again, so no
//! accident can fix a choice.

/// The bytes of untimed calls between two timings of the champion.
pub(super) const REST: usize = 16 << 20;
/// The bytes of untimed calls that leave the caches as a strategy would have them.
const WARM_UP: usize = 512 << 10;
/// A timing ends after this many bytes.
const TIMED_BYTES: f32 = (1 << 20) as f32;
/// Beside a call of fewer nanoseconds than this, reading the clock takes a noticeable time.
const QUICK: f32 = 1000.0;
/// So a timing of such calls ends after this many.
const QUICK_CALLS: u32 = 8;

/// The most that one bout counts for, either way, as a share of the time taken.
const BOUT: f32 = 0.25;
/// What each bout takes off, so that a tie leaves the champion in place.
const HANDICAP: f32 = 0.02;
const CLEAR_LEAD: f32 = 0.4;
/// The champion works for this many times as long as a challenger has wasted.
const PATIENCE: f32 = 150.0;
/// A challenger that takes longer than this, over the champion, was probably interrupted.
const WORST_RATIO: f32 = 4.0;
/// When the champion's pace changes by this factor, the blocks have moved into a cache or out of
/// it, and all the others are tried without a rest.
const UPSET: f32 = 1.5;

/// What the next calls do. After `untimed` bytes, each is timed and [recorded](Contest::record).
#[derive(Clone, Copy)]
pub(super) struct Next {
    pub strategy: usize,
    pub untimed: usize,
}

/// Any bits are a value of this, and any mix of two contests' fields is a contest: threads may
/// overwrite each other's. A pace is in nanoseconds a byte.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(super) struct Contest {
    champion: u32,
    challenger: u32,
    /// One of the constants below.
    stage: u32,
    /// How many challengers are still to be tried without a rest.
    owed: u32,
    /// The timing so far.
    calls: u32,
    nanos: f32,
    bytes: f32,
    last_pace: f32,
    usual_pace: f32,
    /// The sum of the challenger's gains.
    lead: f32,
    /// The bytes that must pass before the next challenge.
    wait: f32,
}

const WATCHING: u32 = 0;
const CONFIRMING_UPSET: u32 = 1;
const CHALLENGING: u32 = 2;

impl Contest {
    pub fn new(champion: usize) -> Self {
        Self {
            champion: champion as u32,
            ..Self::default()
        }
    }

    /// Whether the champion is [`QUICK`] on a call of this size.
    pub fn is_quick(&self, bytes: usize) -> bool {
        self.usual_pace * (bytes as f32) < QUICK
    }

    /// Takes in a timed call. The strategies are numbered from 0, and there are `choices`.
    pub fn record(&mut self, nanos: f32, bytes: usize, choices: usize) -> Next {
        self.calls += 1;
        self.nanos += nanos;
        self.bytes += bytes as f32;
        let mut untimed = 0;
        if (self.calls >= QUICK_CALLS && self.is_quick(bytes)) || self.bytes >= TIMED_BYTES {
            // A coarse clock may not have moved.
            let (pace, bytes) = (self.nanos.max(1.0) / self.bytes, self.bytes);
            (self.calls, self.nanos, self.bytes) = (0, 0.0, 0.0);
            untimed = match self.stage {
                CHALLENGING => self.judge_challenger(pace, bytes, choices as u32),
                _ => self.watch_champion(pace, bytes, choices as u32),
            };
        }
        let strategy = match self.stage {
            CHALLENGING => self.challenger,
            _ => self.champion,
        } as usize;
        Next { strategy, untimed }
    }

    fn watch_champion(&mut self, pace: f32, bytes: f32, choices: u32) -> usize {
        self.last_pace = pace;
        if self.lead <= 0.0 {
            if (self.usual_pace / UPSET..self.usual_pace * UPSET).contains(&pace) {
                self.usual_pace += (pace - self.usual_pace) / 8.0;
            } else if self.stage == CONFIRMING_UPSET {
                (self.usual_pace, self.owed, self.wait) = (pace, choices - 1, 0.0);
            } else {
                self.stage = CONFIRMING_UPSET;
                return WARM_UP;
            }
            if self.owed == 0 && self.wait > 0.0 {
                self.wait -= bytes + bytes.max(REST as f32);
                self.stage = WATCHING;
                return REST;
            }
            self.owed = self.owed.saturating_sub(1);
            self.challenger = (self.challenger + 1) % choices;
            if self.challenger == self.champion {
                self.challenger = (self.challenger + 1) % choices;
            }
        }
        self.stage = CHALLENGING;
        WARM_UP
    }

    fn judge_challenger(&mut self, pace: f32, bytes: f32, choices: u32) -> usize {
        let gain = 2.0 * (self.last_pace - pace) / (self.last_pace + pace);
        self.lead = (self.lead + gain.clamp(-BOUT, BOUT) - HANDICAP).max(0.0);
        if self.lead >= CLEAR_LEAD {
            (self.champion, self.usual_pace, self.lead) = (self.challenger, pace, 0.0);
            // Something has changed, and may have changed for the others too.
            self.owed = choices - 1;
        }
        let waste = (pace / self.last_pace).clamp(1.0, WORST_RATIO) - 1.0;
        self.wait = PATIENCE * waste * (bytes + bytes.max(WARM_UP as f32));
        self.stage = WATCHING;
        if self.lead > 0.0 || self.owed > 0 {
            WARM_UP
        } else {
            REST
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    const GIB: usize = 1 << 30;
    const CALL_SIZES: [usize; 3] = [24 << 10, 640 << 10, 4 << 20];
    /// The pace of each strategy.
    const HOT: [f32; 5] = [0.010, 0.012, 0.015, 0.025, 0.030];
    const COLD: [f32; 5] = [0.070, 0.090, 0.065, 0.050, 0.062];

    struct Program {
        contest: Contest,
        next: Next,
        call_size: usize,
        rng: SmallRng,
        /// The chance that an interruption makes a call 100 times as long.
        interruptions: f64,
    }

    impl Program {
        fn new(seed: u64, call_size: usize) -> Self {
            let (strategy, untimed) = (0, REST);
            Self {
                contest: Contest::new(strategy),
                next: Next { strategy, untimed },
                call_size,
                rng: SmallRng::seed_from_u64(seed),
                interruptions: 0.02 * call_size.min(1 << 20) as f64 / f64::from(1 << 20),
            }
        }

        /// Returns the time taken, over that of the best strategy.
        fn run(&mut self, bytes: usize, paces: [f32; 5]) -> f32 {
            let (calls, mut total) = (bytes / self.call_size, 0.0);
            for _ in 0..calls {
                let pace = paces[self.next.strategy];
                total += f64::from(pace);
                if self.next.untimed > 0 {
                    self.next.untimed = self.next.untimed.saturating_sub(self.call_size);
                    continue;
                }
                let mut nanos = pace * self.call_size as f32 * self.rng.random_range(0.9..1.1);
                if self.rng.random_bool(self.interruptions) {
                    nanos *= 100.0;
                }
                self.next = self.contest.record(nanos, self.call_size, paces.len());
            }
            (total / calls as f64) as f32 / paces.into_iter().fold(f32::MAX, f32::min)
        }
    }

    fn for_each_program(test: impl Fn(&mut Program) -> f32, worst: f32) {
        for (seed, call_size) in (0..30).zip(CALL_SIZES.into_iter().cycle()) {
            let ratio = test(&mut Program::new(seed, call_size));
            assert!(ratio < worst, "seed {seed}: {ratio} times the best");
        }
    }

    #[test]
    fn steady_work_comes_close_to_the_best_strategy() {
        for paces in [HOT, COLD] {
            for_each_program(|program| program.run(16 * GIB, paces), 1.04);
        }
    }

    #[test]
    fn the_choice_follows_the_blocks_out_of_the_cache_and_back() {
        let test = |program: &mut Program| {
            program.interruptions = 0.0;
            let phases = [HOT, COLD, HOT, COLD].map(|paces| {
                program.run(GIB / 2, paces);
                program.run(4 * GIB, paces)
            });
            phases.into_iter().fold(0.0, f32::max)
        };
        for_each_program(test, 1.05);
    }

    #[test]
    fn a_misleading_start_is_put_right() {
        let test = |program: &mut Program| {
            // The pace of the wrong winner does not change afterwards, so there is no upset.
            program.run(GIB, [0.2, 0.090, 0.2, 0.2, 0.2]);
            program.run(8 * GIB, COLD);
            program.run(8 * GIB, COLD)
        };
        for_each_program(test, 1.04);
    }

    #[test]
    fn a_clock_that_stands_still_changes_nothing() {
        let mut contest = Contest::new(3);
        for _ in 0..10_000 {
            assert!(contest.record(0.0, 24 << 10, 5).strategy < 5);
            assert_eq!(contest.champion, 3);
        }
    }
}
