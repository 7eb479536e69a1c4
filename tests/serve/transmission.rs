//! Requests, and the errors that the specification prescribes for them.

use std::collections::HashMap;
use std::io::Write;
use std::thread;

use rand::prelude::*;

use crate::client::*;
use crate::rig::Rig;
use crate::sandbox::{MIB, pattern};

#[test]
fn each_command_does_its_job_for_every_connection() {
    let rig = Rig::new();
    let (mut writer, mut reader) = (rig.connect(), rig.connect());
    let mut model = pattern(MIB);
    assert_eq!(writer.write(0, 0, &model), 0);
    assert_eq!(writer.write(FUA, 77, b"odd"), 0);
    model[77..80].copy_from_slice(b"odd");
    for (flags, start) in [(0, 1001), (NO_HOLE | FUA, 400_000)] {
        assert_eq!(writer.run(WRITE_ZEROES | flags, start as u64, 300_000), 0);
        model[start..][..300_000].fill(0);
    }
    assert_eq!(writer.run(TRIM | FUA, MIB, 1 << 20), 0);
    assert_eq!(reader.run(FLUSH | FUA, 0, 0), 0);
    assert_eq!(reader.run(READ | FUA, 0, 0), 0);
    assert!(reader.read(0, 1 << 20) == model);
}

#[test]
fn the_largest_requests_work_and_wait_for_memory_in_turn() {
    let (rig, content) = (Rig::new(), pattern(MAX_PAYLOAD.into()));
    let mut client = rig.connect();
    assert_eq!(client.write(0, 1, &content), 0);
    let lens = [MAX_PAYLOAD, 10, MAX_PAYLOAD];
    for len in lens {
        client.send(&request(READ, len.into(), 1, len));
    }
    for _ in lens {
        let (len, error) = client.reply();
        assert!(error == 0 && client.take(len as usize) == content[..len as usize]);
    }
}

#[test]
fn a_bad_request_is_refused_and_the_connection_goes_on() {
    let rig = Rig::new();
    let mut client = rig.connect();
    let end = client.size;
    let cases = [
        (READ, end - 1, 2, EINVAL),
        (READ, u64::MAX, 2, EINVAL),
        (READ, 0, MAX_PAYLOAD + 1, EINVAL),
        (READ, 0, u32::MAX, EINVAL),
        (READ | NO_HOLE, 0, 1, EINVAL),
        (TRIM, end, 1, EINVAL),
        (WRITE_ZEROES, end, 1, ENOSPC),
        (WRITE_ZEROES | 16 << 16, 0, 1, EINVAL),
        (FLUSH, 0, 1, EINVAL),
        (5, 0, 1, EINVAL),
        (0xffff, 0, 1, EINVAL),
    ];
    for (command, offset, len, error) in cases {
        assert_eq!(
            client.run(command, offset, len),
            error,
            "{command:#x} of {len} at {offset}"
        );
    }
    assert_eq!(client.write(0, end - 1, &[1; 200_000]), ENOSPC);
    assert_eq!(client.write(0x8000 << 16, end - 1, &[1]), EINVAL);
    assert_eq!(client.read(end - 1, 1), [0]);
}

#[test]
fn an_oversized_write_is_refused_before_its_data_comes() {
    let rig = Rig::new();
    let mut client = rig.connect();
    assert_eq!(client.run(WRITE, 0, MAX_PAYLOAD + 1), EINVAL);
    client.assert_closed();
}

#[test]
fn requests_before_the_end_of_a_connection_are_answered() {
    let rig = Rig::new();
    for last in [request(DISCONNECT, 0, 0, 0), vec![0x55; 28]] {
        let mut client = rig.connect();
        client.send(
            &[
                request(WRITE, 1, 0, 1),
                vec![9],
                request(FLUSH, 2, 0, 0),
                last,
            ]
            .concat(),
        );
        let mut replies = [client.reply(), client.reply()];
        replies.sort_unstable();
        assert_eq!(replies, [(1, 0), (2, 0)]);
        client.assert_closed();
    }
}

#[test]
fn read_only_is_announced_and_may_begin_at_any_time() {
    let rig = Rig::new();
    let mut early = rig.connect();
    rig.array.set_read_only(true).unwrap();
    let mut late = rig.connect();
    assert_eq!([early.flags & 2, late.flags & 2], [0, 2]);
    for client in [&mut early, &mut late] {
        let errors = [
            client.write(0, 0, b"x"),
            client.run(TRIM, 0, 1),
            client.run(WRITE_ZEROES, 0, 1),
        ];
        assert_eq!(errors, [EPERM; 3]);
        assert_eq!((client.run(FLUSH, 0, 0), client.read(0, 1)), (0, vec![0]));
    }
    rig.array.set_read_only(false).unwrap();
    assert_eq!(
        [early.write(0, 0, b"x"), late.write(0, 0, b"x")],
        [0, EPERM]
    );
}

#[test]
fn a_client_is_held_to_the_smaller_of_its_size_and_the_arrays() {
    let rig = Rig::new();
    let mut early = rig.connect();
    rig.array.set_attribute("array_size", "1024").unwrap();
    let mut late = rig.connect();
    assert_eq!(late.size, MIB);
    assert_eq!(
        [early.run(READ, MIB, 1), early.write(0, MIB, b"x")],
        [EINVAL, ENOSPC]
    );
    rig.array.set_attribute("array_size", "default").unwrap();
    assert_eq!(
        [early.write(0, MIB, b"x"), late.write(0, MIB, b"x")],
        [0, ENOSPC]
    );
}

#[test]
fn lost_data_is_an_error_without_bytes() {
    let rig = Rig::new();
    let mut client = rig.connect();
    rig.disks.iter().for_each(|disk| disk.kill());
    assert_eq!(
        [client.run(READ, 0, 4096), client.write(FUA, 0, b"x")],
        [EIO; 2]
    );
    let _ = rig.array.stop();
    assert_eq!(client.run(READ, 0, 4096), ESHUTDOWN);
}

/// Sends every request without waiting, each to a place of its own, and checks every reply.
fn pipeline(client: &mut Client, command: u32, pieces: &[(u64, Vec<u8>)], seed: u64) {
    let mut stream = client.stream.try_clone().unwrap();
    let mut awaited: HashMap<_, _> = pieces.iter().map(|(at, bytes)| (*at, bytes)).collect();
    thread::scope(|scope| {
        scope.spawn(move || {
            for (index, (at, bytes)) in pieces.iter().enumerate() {
                let flags = if index % 37 == 0 { FUA } else { 0 };
                stream
                    .write_all(&request(command | flags, *at, *at, bytes.len() as u32))
                    .unwrap();
                stream
                    .write_all(if command == WRITE { bytes } else { &[] })
                    .unwrap();
            }
        });
        while !awaited.is_empty() {
            let (cookie, error) = client.reply();
            let bytes = awaited.remove(&cookie).expect("a reply that was awaited");
            assert_eq!(error, 0, "seed {seed}");
            assert!(
                command == WRITE || client.take(bytes.len()) == *bytes,
                "seed {seed}"
            );
        }
    });
}

#[test]
fn many_requests_in_flight_on_several_connections_keep_their_bytes() {
    let rig = Rig::new();
    let work = |seed: u64| {
        let (mut random, mut at) = (StdRng::seed_from_u64(seed), seed * 8 * MIB);
        let mut pieces = Vec::new();
        while at < (seed * 8 + 7) * MIB {
            let len = *[1, 100, 512, 4096, 4096, 4096, 30_000, 150_000]
                .choose(&mut random)
                .unwrap();
            pieces.push((
                at,
                pattern(len + 251)[random.random_range(0..251)..][..len as usize].to_vec(),
            ));
            at += len;
        }
        let mut client = rig.connect();
        for command in [WRITE, READ] {
            pieces.shuffle(&mut random);
            pipeline(&mut client, command, &pieces, seed);
        }
    };
    thread::scope(|scope| {
        for seed in 0..4 {
            scope.spawn(move || work(seed));
        }
    });
}
