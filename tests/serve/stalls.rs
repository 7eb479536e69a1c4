//! Slow members, and clients that stall or vanish.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crate::client::*;
use crate::rig::{HELD_LEN, Rig};
use crate::sandbox::{MIB, eventually};

#[test]
fn durable_requests_wait_for_the_members_and_hold_up_no_read() {
    let rig = Rig::new();
    let mut client = rig.connect();
    let fua_write = [request(WRITE | FUA, 1, 0, 1), vec![9]].concat();
    for durable in [
        request(FLUSH, 1, 0, 0),
        fua_write,
        request(WRITE_ZEROES | FUA, 1, 0, 1),
    ] {
        assert_eq!(client.write(0, 0, b"x"), 0);
        rig.gates.flushes.shut();
        client.send(&durable);
        rig.gates.flushes.await_queue(1);
        assert_eq!(client.read(MIB, 4096), [0; 4096]);
        rig.gates.flushes.open();
        assert_eq!(client.reply(), (1, 0));
    }
}

#[test]
fn a_slow_read_holds_up_neither_earlier_nor_later_replies() {
    let rig = Rig::new();
    let mut client = rig.connect();
    rig.gates.reads.shut();
    client.send(&[request(READ, 1, 0, 1), request(READ, 2, 0, HELD_LEN)].concat());
    assert_eq!((client.reply(), client.take(1)), ((1, 0), vec![0]));
    assert_eq!(client.read(MIB, 1), [0]);
    rig.gates.reads.open();
    assert_eq!(client.reply(), (2, 0));
}

#[test]
fn slow_reads_overlap_up_to_the_limit() {
    let rig = Rig::new();
    let mut client = rig.connect();
    rig.gates.reads.shut();
    (0..50).for_each(|cookie| client.send(&request(READ, cookie, cookie << 16, HELD_LEN)));
    rig.gates.reads.await_queue(32);
    rig.assert_serves();
    thread::sleep(Duration::from_millis(50));
    assert_eq!(rig.gates.reads.waiting(), 32);
    rig.gates.reads.open();
    for _ in 0..50 {
        assert_eq!(client.reply().1, 0);
        client.take(HELD_LEN as usize);
    }
}

/// Clients that stop in a handshake, in a header, in a payload, and with replies unread.
fn stalled_clients(rig: &Rig) -> Vec<Client> {
    let half_write = [request(WRITE, 1, MIB, 8192), vec![0xee; 4096]].concat();
    let unread = request(READ, 1, 0, 1 << 20).repeat(100);
    let stall = |bytes: &[u8]| {
        let mut client = rig.connect();
        client.send(bytes);
        client
    };
    vec![
        stall(&half_write[..10]),
        stall(&half_write),
        stall(&unread),
        Client::silent(&rig.socket),
    ]
}

#[test]
fn clients_that_stall_and_then_vanish_harm_no_one_and_leave_nothing() {
    let rig = Rig::new();
    let holders = Arc::strong_count(&rig.array);
    let stalled = stalled_clients(&rig);
    rig.assert_serves();
    // This waits for all I/O in the array to end.
    rig.array.set_read_only(true).unwrap();
    rig.array.set_read_only(false).unwrap();
    drop(stalled);
    eventually("every connection ends", || {
        Arc::strong_count(&rig.array) == holders
    });
    assert_eq!(rig.connect().read(MIB, 8192), [0; 8192]);
}

#[test]
fn silent_connections_give_way_but_clients_do_not() {
    let rig = Rig::new();
    let mut silent: Vec<_> = (0..100).map(|_| Client::silent(&rig.socket)).collect();
    let mut clients: Vec<_> = (0..64).map(|_| rig.connect()).collect();
    for client in &mut silent {
        std::io::copy(&mut client.stream, &mut std::io::sink()).unwrap();
    }
    Client::silent(&rig.socket).assert_closed();
    assert!(clients.iter_mut().all(|client| client.read(0, 1) == [0]));
}

#[test]
fn an_unfinished_handshake_is_ended_but_an_idle_client_is_not() {
    let rig = Rig::new();
    let mut idle = rig.connect();
    Client::greeted(&rig.socket, 3).assert_closed();
    assert_eq!(idle.read(0, 1), [0]);
}

#[test]
fn shutdown_answers_what_is_in_flight() {
    let rig = Rig::new();
    let (mut busy, mut idle) = (rig.connect(), rig.connect());
    rig.gates.reads.shut();
    busy.send(&request(READ, 1, 0, HELD_LEN));
    rig.gates.reads.await_queue(1);
    let shutdown = thread::spawn(|| rig.server.shutdown());
    idle.assert_closed();
    rig.gates.reads.open();
    assert_eq!(busy.reply(), (1, 0));
    busy.take(HELD_LEN as usize);
    busy.assert_closed();
    shutdown.join().unwrap();
    assert_eq!(Arc::strong_count(&rig.array), 1);
    assert!(UnixStream::connect(&rig.socket).is_err());
}

#[test]
fn shutdown_does_not_wait_for_stalled_clients() {
    let rig = Rig::new();
    let _stalled = stalled_clients(&rig);
    rig.server.shutdown();
    eventually("every connection ends", || {
        Arc::strong_count(&rig.array) == 1
    });
}

#[test]
fn large_requests_wait_for_the_memory_that_all_clients_share_and_small_ones_do_not() {
    const LARGEST: u32 = 32 << 20;
    let rig = Rig::new();
    let mut unread: Vec<_> = (0..4).map(|_| rig.connect()).collect();
    for client in &mut unread {
        client.send(&request(READ, 1, 0, LARGEST).repeat(3));
        assert_eq!(client.reply(), (1, 0));
    }
    let (mut waiting, mut leaving) = (rig.connect(), rig.connect());
    waiting.send(&[request(READ, 1, 0, 1), request(READ, 2, 0, LARGEST)].concat());
    assert_eq!((waiting.reply(), waiting.take(1)), ((1, 0), vec![0]));
    assert_eq!(rig.connect().read(0, 2 << 20).len(), 2 << 20);

    leaving.send(&request(READ, 1, 0, LARGEST));
    drop(leaving);
    eventually("one who leaves stops waiting", || {
        Arc::strong_count(&rig.array) == 2 + 5
    });
    waiting.stream.set_nonblocking(true).unwrap();
    assert!(std::io::Read::read(&mut waiting.stream, &mut [0]).is_err());
    waiting.stream.set_nonblocking(false).unwrap();
    unread.pop();
    assert_eq!(waiting.reply(), (2, 0));
}

#[test]
fn the_threads_of_all_clients_are_bounded_and_come_back() {
    let rig = Rig::new();
    let mut clients: Vec<_> = (0..6).map(|_| rig.connect()).collect();
    let flood = |client: &mut Client| {
        (0..40).for_each(|cookie| client.send(&request(READ, cookie, cookie << 16, HELD_LEN)))
    };
    let drain = |client: &mut Client| {
        for _ in 0..40 {
            assert_eq!(client.reply().1, 0);
            client.take(HELD_LEN as usize);
        }
    };
    rig.gates.reads.shut();
    clients.iter_mut().for_each(flood);
    rig.gates.reads.await_queue(6 * 2 + 128);
    rig.assert_serves();
    assert_eq!(rig.gates.reads.waiting(), 6 * 2 + 128);
    rig.gates.reads.open();
    clients.iter_mut().for_each(drain);

    // The others are still connected, and idle.
    let mut late = rig.connect();
    eventually("idle threads are given back", || {
        rig.gates.reads.shut();
        flood(&mut late);
        thread::sleep(Duration::from_millis(300));
        let overlapping = rig.gates.reads.waiting();
        rig.gates.reads.open();
        drain(&mut late);
        overlapping > 2
    });
}
