//! Times contenders in turns, so that a noisy machine slows them all alike.

use std::time::Duration;

/// Something to time. It makes as many calls as it is told to.
pub struct Contender<'a>(Box<dyn FnMut(u32) + 'a>);

impl<'a> Contender<'a> {
    pub fn new(mut call: impl FnMut() + 'a) -> Self {
        Self(Box::new(move |calls| (0..calls).for_each(|_| call())))
    }

    pub fn call(&mut self, calls: usize) {
        self.0(calls as u32)
    }

    fn time(&mut self, calls: u32) -> Duration {
        let start = cpu_time();
        self.0(calls);
        cpu_time() - start
    }

    fn calls_in(&mut self, turn: Turn) -> u32 {
        const LENGTH: Duration = Duration::from_millis(1);
        if let Turn::Calls(calls) = turn {
            return calls;
        }
        let mut calls = 1;
        loop {
            let elapsed = self.time(calls).min(self.time(calls));
            if elapsed > LENGTH / 4 {
                return (f64::from(calls) * LENGTH.div_duration_f64(elapsed)).ceil() as u32;
            }
            calls *= 2;
        }
    }
}

/// How long a contender runs before the next one does.
#[derive(Clone, Copy)]
pub enum Turn {
    Millisecond,
    Calls(u32),
}

/// The calls a second of each contender, in each round.
pub struct Race(Vec<Vec<f64>>);

impl Race {
    /// Gives each contender a turn in each round, in rotating order. A turn starts with untimed
    /// calls, which leave the caches as that contender would have them.
    pub fn run(contenders: &mut [Contender], turn: Turn) -> Self {
        let rounds = match turn {
            Turn::Millisecond => 31,
            Turn::Calls(_) => 7,
        };
        Self::of_rounds(rounds, contenders, turn)
    }

    /// The one of `contenders` that wins a short race.
    pub fn fastest<'a>(mut contenders: Vec<Contender<'a>>, turn: Turn) -> Contender<'a> {
        let rounds = match turn {
            Turn::Millisecond => 5,
            Turn::Calls(_) => 2,
        };
        let race = Self::of_rounds(rounds, &mut contenders, turn);
        let order = |&i: &usize, &j: &usize| race.speed(i, 1).total_cmp(&race.speed(j, 1));
        contenders.swap_remove((0..contenders.len()).max_by(order).unwrap())
    }

    fn of_rounds(rounds: usize, contenders: &mut [Contender], turn: Turn) -> Self {
        let calls: Vec<_> = contenders.iter_mut().map(|it| it.calls_in(turn)).collect();
        let mut rates = vec![Vec::new(); contenders.len()];
        for round in 0..rounds {
            for place in 0..contenders.len() {
                let i = (round + place) % contenders.len();
                contenders[i].time(calls[i].div_ceil(8));
                let elapsed = contenders[i].time(calls[i]);
                rates[i].push(f64::from(calls[i]) / elapsed.as_secs_f64());
            }
        }
        Self(rates)
    }

    /// The median speed of contender `i` in GB/s, if a call handles `bytes`.
    pub fn speed(&self, i: usize, bytes: usize) -> f64 {
        median(self.0[i].clone()) * bytes as f64 / 1e9
    }

    /// How many times as fast as `j` contender `i` is: the median over the rounds.
    pub fn ratio(&self, i: usize, j: usize) -> f64 {
        median(
            self.0[i]
                .iter()
                .zip(&self.0[j])
                .map(|(i, j)| i / j)
                .collect(),
        )
    }
}

/// Unlike the wall clock, this stops while another thread has the core.
fn cpu_time() -> Duration {
    let mut now = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `now` is valid to write.
    let status = unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut now) };
    assert_eq!(status, 0);
    Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
