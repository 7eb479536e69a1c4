//! Reads single pages of the array that a hypothesis describes.

use crate::parity::Parity;
use crate::parity::gf::{inverse, multiply, power};
use crate::rescue::infer::page::{PAGE, Page, State};
use crate::rescue::infer::sample::{Pile, Row};
use crate::rescue::infer::shape::Hypothesis;

/// `None` if the page cannot be read or computed.
pub fn read(pile: &Pile, hypothesis: &Hypothesis, page: u64) -> Option<Box<Page>> {
    let Hypothesis {
        shape,
        start,
        order,
        ..
    } = hypothesis;
    let read = |(slot, row): (usize, u64)| pile.page(order[slot]?, start + row);
    if let Some(found) = (0..shape.copies).find_map(|copy| read(shape.locate(page, copy))) {
        return Some(found);
    }
    let (wanted, row) = shape.locate(page, 0);
    let stripe = shape.stripe(row / shape.chunk)?;
    let (width, mut lost) = (stripe.syndrome_width(), Vec::new());
    let mut data = vec![None; width];
    for index in 0..shape.slots - shape.level.parity_count() {
        let (slot, position) = (stripe.data_member(index), stripe.syndrome_index(index));
        data[position] = read((slot, row));
        if data[position].is_none() {
            lost.push((position, slot, Box::new([0; PAGE])));
        }
    }
    let [p, q] = [stripe.p_member(), stripe.q_member()].map(|slot| read((slot?, row)));
    let data: Vec<Option<&[u8]>> = data
        .iter()
        .map(|it| it.as_deref().map(|it| &it[..]))
        .collect();
    let [p, q] = [&p, &q].map(|it| it.as_deref().map(|it| &it[..]));
    let mut outputs: Vec<_> = lost.iter_mut().map(|it| (it.0, &mut it.2[..])).collect();
    Parity::new().pq_recover(&data, p, q, &mut outputs).ok()?;
    lost.into_iter().find(|it| it.1 == wanted).map(|it| it.2)
}

fn times(digest: u32, factor: u8) -> u32 {
    u32::from_le_bytes(digest.to_le_bytes().map(|it| multiply(it, factor)))
}

/// The digest of the data that a slot has in a row of the sample. Digests are linear, so that of
/// a missing member follows from parity as its page would.
pub fn digest(hypothesis: &Hypothesis, row: &Row, wanted: usize) -> Option<u32> {
    let shape = &hypothesis.shape;
    let of = |slot: usize| {
        let page = row.pages[hypothesis.order[slot]?];
        (page.state != State::Unread).then_some(page.digest)
    };
    if hypothesis.order[wanted].is_some() {
        return of(wanted);
    }
    let stripe = shape.stripe((row.number - hypothesis.start) / shape.chunk)?;
    let [mut p, mut q] = [stripe.p_member(), stripe.q_member()].map(|slot| of(slot?));
    let (mut own, mut other) = (0, None);
    for index in 0..shape.slots - shape.level.parity_count() {
        let (slot, factor) = (
            stripe.data_member(index),
            power(stripe.syndrome_index(index)),
        );
        match of(slot) {
            Some(digest) => {
                p = p.map(|sum| sum ^ digest);
                q = q.map(|sum| sum ^ times(digest, factor));
            }
            None if slot == wanted => own = factor,
            None if other.is_some() => return None,
            None => other = Some(factor),
        }
    }
    match other {
        None => p.or_else(|| Some(times(q?, inverse(own)))),
        Some(other) => Some(times(q? ^ times(p?, other), inverse(own ^ other))),
    }
}
