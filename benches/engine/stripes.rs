//! RAID6. The baseline makes, one after the other, the fewest member I/Os that the work needs.

use std::cell::RefCell;

use raidkit::array::{Array, SyncAction};
use raidkit::layout::{Geometry, Layout, Level, Role};

use crate::rig::{
    Buffer, KIB, MIB, Medium, PAGE, Rig, random_pages, read_all, write_all, write_pages,
};
use crate::timing::{median, print_table, race, share, timed};

const ROWS: &[&str] = &[
    "healthy sequential read",
    "full-stripe write",
    "random 4 KiB write",
    "two threads over one, random 4 KiB writes",
    "check",
    "rebuild",
    "sequential read, two members lost",
];

pub fn on_tmpfs() {
    let shapes = [
        (6, 64 * KIB),
        (6, 512 * KIB),
        (16, 64 * KIB),
        (16, 512 * KIB),
        (78, 64 * KIB),
    ];
    table("tmpfs", Medium::Tmpfs, &shapes, 96 * MIB, 5_000);
}

pub fn with_direct_io() {
    table(
        "direct I/O",
        Medium::DirectDisk,
        &[(6, 64 * KIB), (6, 512 * KIB)],
        192 * MIB,
        300,
    );
}

fn table(title: &str, medium: Medium, shapes: &[(usize, u64)], bytes: u64, pages: usize) {
    let column = |&(data, chunk): &(usize, u64)| {
        let geometry =
            Geometry::new(Level::Raid6, Layout::LEFT_SYMMETRIC, data + 2, chunk).unwrap();
        let rig = Rig::new(
            medium,
            data + 2,
            (bytes / data as u64).next_multiple_of(MIB),
        );
        let array = rig
            .create(Level::Raid6, data + 2)
            .chunk(chunk)
            .start()
            .unwrap();
        let buffer = RefCell::new(Buffer::new(chunk * (data as u64 + 2)));
        (
            format!("{data}+2, {} KiB", chunk / KIB),
            Bench {
                rig,
                array,
                geometry,
                buffer,
                pages,
            }
            .cells(),
        )
    };
    print_table(title, ROWS, &shapes.iter().map(column).collect::<Vec<_>>());
}

struct Bench {
    rig: Rig,
    array: Array,
    geometry: Geometry,
    /// A stripe: its data, then P and Q.
    buffer: RefCell<Buffer>,
    pages: usize,
}

impl Bench {
    fn cells(&self) -> Vec<String> {
        let (rig, array, size) = (&self.rig, &self.array, self.array.size());
        let read = || self.with_stripe(|data| read_all(array, data));
        let is_data = |role| matches!(role, Role::Data(_));
        let mut cells = Vec::new();

        let written = share(
            size,
            || self.with_stripe(|data| write_all(array, data)),
            || {
                self.plain(|member, _, block, at| rig.write(member, block, at))
                    + timed(|| rig.flush())
            },
        );
        cells.push(share(size, read, || {
            self.plain_read(|_, role| is_data(role))
        }));
        cells.push(written);
        cells.extend(self.random_writes());

        // The baseline has spoilt the parity.
        self.with_stripe(|data| write_all(array, data));
        cells.push(share(
            size,
            || timed(|| self.check()),
            || self.plain_read(|_, _| true),
        ));
        assert_eq!(array.status().unwrap().mismatch_sectors, 0);
        cells.push(share(size, || self.rebuild(), || self.plain_rebuild()));

        let lost = [1, 4];
        lost.iter()
            .for_each(|&slot| array.fail(array.member_in_slot(slot).unwrap()).unwrap());
        cells.push(share(size, read, || self.plain_degraded_read(lost)));
        cells
    }

    fn with_stripe(&self, work: impl FnOnce(&mut [u8])) -> f64 {
        let mut buffer = self.buffer.borrow_mut();
        let data = &mut buffer.get()[..self.geometry.stripe_data_len() as usize];
        timed(|| work(data))
    }

    /// Calls `work` with the member, role, buffer and offset of every block, in order.
    fn plain(&self, mut work: impl FnMut(usize, Role, &mut [u8], u64)) -> f64 {
        let (geometry, mut buffer) = (&self.geometry, self.buffer.borrow_mut());
        timed(|| {
            for number in 0..self.rig.size / geometry.chunk() {
                let stripe = geometry.stripe(number);
                let data = (0..geometry.data_members()).map(|index| stripe.data_member(index));
                let members = data.chain(stripe.p_member()).chain(stripe.q_member());
                for (member, block) in
                    members.zip(buffer.get().chunks_mut(geometry.chunk() as usize))
                {
                    work(
                        member,
                        stripe.role(member),
                        block,
                        number * geometry.chunk(),
                    );
                }
            }
        })
    }

    fn plain_read(&self, mut is_needed: impl FnMut(usize, Role) -> bool) -> f64 {
        self.plain(|member, role, block, at| {
            if is_needed(member, role) {
                self.rig.read(member, block, at);
            }
        })
    }

    /// The first as many survivors of each stripe as it has data blocks.
    fn survivors(&self, lost: &[usize]) -> impl FnMut(usize, Role) -> bool {
        let mut taken = 0;
        move |member, role| {
            taken = if role == Role::Data(0) { 0 } else { taken };
            let is_needed = !lost.contains(&member) && taken < self.geometry.data_members();
            taken += usize::from(is_needed);
            is_needed
        }
    }

    fn plain_degraded_read(&self, lost: [usize; 2]) -> f64 {
        self.plain_read(self.survivors(&lost))
    }

    fn check(&self) {
        self.array.start_sync(SyncAction::Check).unwrap();
        self.array.wait().unwrap();
    }

    fn rebuild(&self) -> f64 {
        let member = self.array.member_in_slot(0).unwrap();
        self.array.fail(member).unwrap();
        let device = self.array.remove(member).unwrap();
        timed(|| {
            self.array.add_spare(device).unwrap();
            self.array.wait().unwrap();
        })
    }

    fn plain_rebuild(&self) -> f64 {
        let mut is_needed = self.survivors(&[0]);
        let copying = self.plain(|member, role, block, at| match is_needed(member, role) {
            true => self.rig.read(member, block, at),
            false if member == 0 => self.rig.write(member, block, at),
            false => {}
        });
        copying + timed(|| self.rig.flush())
    }

    fn random_writes(&self) -> [String; 2] {
        let (rig, array, geometry) = (&self.rig, &self.array, self.geometry);
        let offsets = [1, 2].map(|seed| random_pages(seed, array.size(), self.pages));
        let ours = |offsets: &[u64]| write_pages(array, Buffer::new(PAGE as u64).get(), offsets);
        let plain = |offsets: &[u64]| {
            let mut buffer = Buffer::new(3 * PAGE as u64);
            for &offset in offsets {
                let place = geometry.locate(offset);
                let stripe = geometry.stripe(place.offset / geometry.chunk());
                let members = [
                    place.member,
                    stripe.p_member().unwrap(),
                    stripe.q_member().unwrap(),
                ];
                let pages = members.iter().zip(buffer.get().chunks_mut(PAGE));
                pages.for_each(|(&member, page)| rig.read(member, page, place.offset));
                let pages = members.iter().zip(buffer.get().chunks(PAGE));
                pages.for_each(|(&member, page)| rig.write(member, page, place.offset));
            }
            rig.flush();
        };
        let on_threads = |count: usize, work: &(dyn Fn(&[u64]) + Sync)| {
            timed(|| {
                std::thread::scope(|scope| {
                    offsets[..count]
                        .iter()
                        .for_each(|own| drop(scope.spawn(|| work(own))))
                })
            })
        };
        let alone = share(
            (self.pages * PAGE) as u64,
            || on_threads(1, &ours),
            || on_threads(1, &plain),
        );
        let rounds = race([
            &mut || on_threads(1, &ours),
            &mut || on_threads(2, &ours),
            &mut || on_threads(1, &plain),
            &mut || on_threads(2, &plain),
        ]);
        let scaling = median(rounds.iter().map(|[one, two, ..]| 2.0 * one / two));
        let share = median(
            rounds
                .iter()
                .map(|[one, two, plain_one, plain_two]| (one / two) / (plain_one / plain_two)),
        );
        [alone, format!("{:.0}% ({scaling:.2}x)", share * 100.0)]
    }
}
