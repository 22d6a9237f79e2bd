//! The admin channel of the test's own daemon, given bad messages and clients that stall.

use std::io::{Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::time::Duration;

use serde_json::{Value, json};

use crate::live::Live;
use crate::users::{as_user, shared};

/// Finds the socket among the daemon's own descriptors, so that it cannot be another mount's.
fn socket_name(rig: &Live) -> String {
    let descriptors = std::fs::read_dir(format!("/proc/{}/fd", rig.pid())).unwrap();
    let held: Vec<_> =
        descriptors.filter_map(|entry| entry.ok()?.path().read_link().ok()).collect();
    let table = std::fs::read("/proc/net/unix").unwrap();
    let name = String::from_utf8_lossy(&table).lines().find_map(|line| {
        let (fields, name) = line.split_once(" @")?;
        let socket = format!("socket:[{}]", fields.split_whitespace().last()?);
        held.contains(&socket.into()).then(|| name.to_owned())
    });
    name.unwrap()
}

/// Runs on a thread that has become the user, since a socket keeps the identity that it was made with.
fn acting_as<T: Send>(user: u32, work: impl FnOnce() -> T + Send) -> T {
    let switch_and_work = || {
        rustix::thread::set_thread_uid(rustix::fs::Uid::from_raw(user)).unwrap();
        work()
    };
    std::thread::scope(|scope| scope.spawn(switch_and_work).join().unwrap())
}

fn connect(rig: &Live) -> UnixStream {
    let (stream, greeting) = dial(&socket_name(rig));
    assert_eq!(greeting, "Done");
    stream
}

fn dial(name: &str) -> (UnixStream, Value) {
    let address = SocketAddr::from_abstract_name(name).unwrap();
    let mut stream = UnixStream::connect_addr(&address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let greeting = receive(&mut stream);
    (stream, greeting)
}

fn send(stream: &mut UnixStream, body: &str) {
    stream.write_all(&[&(body.len() as u32).to_le_bytes(), body.as_bytes()].concat()).unwrap();
}

fn receive(stream: &mut UnixStream) -> Value {
    let mut len = [0; 4];
    stream.read_exact(&mut len).unwrap();
    let mut body = vec![0; u32::from_le_bytes(len) as usize];
    stream.read_exact(&mut body).unwrap();
    serde_json::from_slice(&body).unwrap()
}

fn failure(stream: &mut UnixStream) -> String {
    let reply = receive(stream);
    reply["Failed"]["text"].as_str().unwrap_or_else(|| panic!("{reply}")).to_owned()
}

#[test]
fn an_oversized_message_is_refused_from_its_length_alone() {
    let rig = Live::mounted(&[]);
    let name = socket_name(&rig);
    for (user, limit) in [(0, 8 << 20), (65534, 64 << 10)] {
        for len in [limit + 1, u32::MAX] {
            let (mut stream, _) = acting_as(user, || dial(&name));
            stream.write_all(&len.to_le_bytes()).unwrap();
            assert!(failure(&mut stream).contains(&format!("at most {limit} bytes")));
        }
    }
    rig.run(&["stats", "mnt"]);
}

#[test]
fn malformed_requests_fail_and_the_daemon_goes_on() {
    let rig = Live::mounted(&[]);
    for (body, complaint) in [
        (String::new(), "bad request"),
        ("[".repeat(60_000), "bad request"),
        (json!({"path": [], "command": "Nonesuch"}).to_string(), "bad request"),
        (json!({"path": b"/absent", "command": "Inspect"}).to_string(), "No such file"),
        (json!({"path": [], "command": {"SetPolicy": "nonesuch"}}).to_string(), "nonesuch"),
    ] {
        let mut stream = connect(&rig);
        send(&mut stream, &body);
        let text = failure(&mut stream);
        assert!(text.contains(complaint), "{text}");
    }
    rig.prints("crimpfs policy mnt", "balanced (the mount's default)");
}

#[test]
fn stalled_clients_block_no_one_not_even_an_unmount() {
    let mut rig = Live::mounted(&[]);
    rig.sh("cd mnt; for n in {1..3000}; do echo $n > $n; done");
    let mut stalled = [(); 3].map(|()| connect(&rig));
    stalled[1].write_all(&[100, 0]).unwrap();
    // The rows fill the socket's buffer, and nobody reads beyond the first.
    let request = json!({"path": [], "command": {"Stats": {"depth": null, "files": true}}});
    send(&mut stalled[2], &request.to_string());
    assert!(receive(&mut stalled[2]).get("Failed").is_none());
    rig.sh(
        "echo data > mnt/new; rm mnt/1; crimpfs sync mnt; crimpfs optimize mnt; crimpfs check mnt",
    );
    rig.remount(&[]);
    rig.holds("mnt/new", "data\n");
}

#[test]
fn a_client_that_says_nothing_is_dropped() {
    let rig = Live::mounted(&[]);
    let mut stream = connect(&rig);
    assert!(failure(&mut stream).contains("bad request"));
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_guests_request_without_a_descriptor_of_the_mount_is_refused() {
    let rig = shared(&["--allow-other"]);
    let name = socket_name(&rig);
    let (mut stream, _) = acting_as(7001, || dial(&name));
    send(&mut stream, &json!({"path": b"/public", "command": "Inspect"}).to_string());
    assert!(failure(&mut stream).contains("permission denied"));
}

#[test]
fn guests_who_take_all_the_room_that_they_get_keep_nobody_out() {
    let rig = shared(&["--allow-other"]);
    let name = socket_name(&rig);
    let mut held = Vec::new();
    for user in 7010..7030 {
        let dialled = acting_as(user, || [(); 20].map(|()| dial(&name)));
        let admitted = dialled.iter().filter(|(_, greeting)| greeting == "Done").count();
        assert!(admitted <= 8, "user {user} got {admitted} connections");
        held.push(dialled);
    }
    assert_eq!(acting_as(7002, || dial(&name)).1, "Done");
    rig.sh(&as_user(7001, "crimpfs sync mnt; crimpfs stats mnt"));
    rig.run(&["stats", "mnt"]);
}

#[test]
fn a_users_commands_beyond_their_share_wait_their_turn() {
    let rig = shared(&["--allow-other"]);
    let name = socket_name(&rig);
    // The daemon drops these once they have been silent for long enough.
    let _idle = acting_as(7001, || [(); 8].map(|()| dial(&name)));
    rig.sh(&as_user(7001, "crimpfs stats mnt"));
}

#[test]
fn sockets_of_another_user_with_the_mounts_name_delay_no_command() {
    let rig = shared(&["--allow-other"]);
    let name = socket_name(&rig);
    let (prefix, _) = name.rsplit_once('/').unwrap();
    // Each has a full queue. A command that waited its usual time for each would outlast the rig's timeout.
    let listen = |number| {
        let address = SocketAddr::from_abstract_name(format!("{prefix}/!{number}")).unwrap();
        let listener = std::os::unix::net::UnixListener::bind_addr(&address).unwrap();
        rustix::net::listen(&listener, 0).unwrap();
        (listener, UnixStream::connect_addr(&address).unwrap())
    };
    let _held: Vec<_> = acting_as(7001, || (0..100).map(listen).collect());
    rig.sh("crimpfs stats mnt; crimpfs sync mnt");
}
