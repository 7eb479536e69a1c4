//! Negotiation, well-formed and not.

use std::net::{Shutdown, TcpListener, TcpStream};

use raidkit::nbd::{Listener, Server};
use rand::prelude::*;

use crate::client::*;
use crate::rig::Rig;
use crate::sandbox::negotiate;

const EXPORT_NAME: u32 = 1;
const ABORT: u32 = 2;
const LIST: u32 = 3;
const INFO: u32 = 6;
const UNSUPPORTED: u32 = 0x8000_0001;
const INVALID: u32 = 0x8000_0003;
const TOO_BIG: u32 = 0x8000_0009;
/// Has flags, flush, FUA, trim, write-zeroes and multi-conn.
const FLAGS: [u8; 2] = [0x01, 0x6d];

#[test]
fn options_describe_one_export_under_any_name() {
    let rig = Rig::new();
    let mut client = Client::greeted(&rig.socket, 3);
    assert_eq!(client.ask(LIST, &[]), [(2, vec![0; 4]), (ACK, vec![])]);
    let export = [&[0, 0][..], &rig.array.size().to_be_bytes(), &FLAGS].concat();
    let block_sizes = b"\0\x03\0\0\0\x01\0\0\x10\0\x02\0\0\0".to_vec();
    let expected = [(3, export), (3, block_sizes), (ACK, vec![])];
    assert_eq!(
        client.ask(INFO, b"\0\0\0\x03any\0\x02\0\x03\xff\xff"),
        expected
    );
    assert_eq!(rig.server.clients(), 0);
    assert_eq!(client.ask(GO, DEFAULT_EXPORT), expected);
    assert_eq!(rig.server.clients(), 1);
    assert_eq!(client.read(0, 3), [0; 3]);
    client.stream.shutdown(Shutdown::Both).unwrap();
    assert_eq!(rig.server.clients(), 0);
}

#[test]
fn export_name_pads_its_answer_unless_asked_not_to() {
    let rig = Rig::new();
    for (flags, padding) in [(0, 124), (1, 124), (3, 0)] {
        let mut client = Client::greeted(&rig.socket, flags);
        client.send(&option(EXPORT_NAME, 0));
        let expected = [
            &rig.array.size().to_be_bytes()[..],
            &FLAGS,
            &vec![0; padding],
        ]
        .concat();
        assert_eq!(client.take(expected.len()), expected);
        assert_eq!(client.run(FLUSH, 0, 0), 0);
    }
}

#[test]
fn tcp_has_the_same_handshake() {
    let (rig, listener) = (Rig::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let mut stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let server = Server::start(rig.array.clone(), vec![Listener::Tcp(listener)]).unwrap();
    assert_eq!(negotiate(&mut stream), rig.array.size());
    assert_eq!(server.clients(), 1);
}

#[test]
fn a_bad_option_is_refused_and_the_handshake_goes_on() {
    let rig = Rig::new();
    let mut client = Client::greeted(&rig.socket, 3);
    let cases: [(u32, &[u8], u32); 8] = [
        (5, b"", UNSUPPORTED),
        (10, b"\0\0\0\0\0\0\0\0", INVALID),
        (u32::MAX, &[1; 5000], UNSUPPORTED),
        (LIST, b"x", INVALID),
        (GO, b"", INVALID),
        (GO, b"\xff\xff\xff\xff\0\0", INVALID),
        (GO, b"\0\0\0\0\0\x01", INVALID),
        (INFO, b"\0\0\0\0\0\0x", INVALID),
    ];
    for (code, data, error) in cases {
        assert_eq!(client.ask(code, data)[0].0, error, "option {code}");
    }
    assert_eq!(client.ask(ABORT, &[]), [(ACK, vec![])]);
    client.assert_closed();
}

#[test]
fn what_cannot_be_skipped_closes_the_connection_at_once() {
    let rig = Rig::new();
    Client::greeted(&rig.socket, 4).assert_closed();
    for bytes in [
        b"GET / HTTP/1.1\r\n".to_vec(),
        option(EXPORT_NAME, u32::MAX),
    ] {
        let mut client = Client::greeted(&rig.socket, 3);
        client.send(&bytes);
        client.assert_closed();
    }
    let mut client = Client::greeted(&rig.socket, 3);
    client.send(&option(GO, u32::MAX));
    assert_eq!(client.answers(GO)[0].0, TOO_BIG);
    client.assert_closed();
    rig.assert_serves();
}

#[test]
fn a_damaged_or_cut_conversation_always_comes_to_an_end() {
    let rig = Rig::new();
    let conversation = [
        vec![0, 0, 0, 3],
        option(LIST, 0),
        option(GO, 6),
        DEFAULT_EXPORT.to_vec(),
        request(WRITE, 1, 100, 20),
        vec![9; 20],
        request(READ, 2, 0, 200),
        request(FLUSH, 3, 0, 0),
    ];
    for seed in 0..300 {
        let (mut random, mut bytes) = (StdRng::seed_from_u64(seed), conversation.concat());
        *bytes.choose_mut(&mut random).unwrap() = random.random();
        bytes.truncate(random.random_range(1..2 * bytes.len()));
        let mut client = Client::silent(&rig.socket);
        client.send(&bytes);
        client.stream.shutdown(Shutdown::Write).unwrap();
        let end = std::io::copy(&mut client.stream, &mut std::io::sink()).map_err(|e| e.kind());
        assert!(
            matches!(end, Ok(18..) | Err(std::io::ErrorKind::ConnectionReset)),
            "seed {seed}: {end:?}"
        );
    }
    rig.assert_serves();
}
