//! Cuts an operation into passes that suit the caches.

use super::Parity;
use super::cache;
use super::kernel::{Op, Pass};

/// Runs `op` over the whole of `job`. Returns what a [`Kernel`](super::kernel::Kernel) does.
///
/// # Safety
///
/// `job` is as [`Pass`] describes.
pub(super) unsafe fn run(parity: Parity, op: Op, job: &Pass) -> Option<usize> {
    let aligned = job.outputs.iter().all(|o| o.addr() % cache::LINE == 0);
    let stream = parity.cold_inputs && !parity.reused_outputs && aligned && op.partial() == op;
    // SAFETY: the caller's contract.
    let failure = unsafe { parity.backend.kernel(op)(&Pass { stream, ..*job }) };
    if stream {
        cache::finish_streaming();
    }
    failure
}
