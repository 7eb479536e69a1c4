//! Times contenders in turns, so that a noisy machine slows them all alike.

use std::time::Duration;

const ROUNDS: usize = 31;

/// One call of something to time.
pub type Contender<'a> = Box<dyn FnMut() + 'a>;

/// The calls a second of each contender, in each round.
pub struct Race(Vec<Vec<f64>>);

impl Race {
    /// Gives each contender a turn of about `turn` in each round, in rotating order. A turn starts
    /// with untimed calls, which leave the caches as that contender would have them.
    pub fn run(contenders: &mut [Contender], turn: Duration) -> Self {
        let calls: Vec<_> = contenders.iter_mut().map(|it| calls_in(turn, it)).collect();
        let mut rates = vec![Vec::new(); contenders.len()];
        for round in 0..ROUNDS {
            for place in 0..contenders.len() {
                let i = (round + place) % contenders.len();
                time(&mut contenders[i], calls[i].div_ceil(4));
                let elapsed = time(&mut contenders[i], calls[i]);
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

fn time(contender: &mut Contender, calls: u32) -> Duration {
    let start = cpu_time();
    (0..calls).for_each(|_| contender());
    cpu_time() - start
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

fn calls_in(turn: Duration, contender: &mut Contender) -> u32 {
    let mut calls = 1;
    loop {
        let elapsed = time(contender, calls).min(time(contender, calls));
        if elapsed > turn / 4 {
            return (f64::from(calls) * turn.div_duration_f64(elapsed)).ceil() as u32;
        }
        calls *= 2;
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
