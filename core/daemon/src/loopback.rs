//! Which Unix user is at the other end of a TCP connection within this host.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::{IpAddr, SocketAddr};

/// The kernel's table can skip a line while it changes.
const LOOKS: usize = 3;

/// The owner of the open socket that connects `from` to `to`.
pub fn owner(from: SocketAddr, to: SocketAddr) -> Option<u32> {
    let in_table = |table, address: fn(IpAddr) -> IpAddr| {
        let ends = [from, to].map(|end| spelt(address(end.ip()), end.port()));
        let mut lines = BufReader::new(File::open(table).ok()?).lines().map_while(Result::ok);
        lines.find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
            // One that was closed has no inode, and is shown as root's.
            [_, local, remote, _, _, _, _, uid, _, inode, ..] if ends == [local, remote] && inode != "0" => {
                uid.parse().ok()
            }
            _ => None,
        })
    };
    let as_ipv6 = |address| match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().into(),
        other => other,
    };
    (0..LOOKS).find_map(|_| {
        in_table("/proc/self/net/tcp", |address| address.to_canonical())
            .or_else(|| in_table("/proc/self/net/tcp6", as_ipv6))
    })
}

fn spelt(address: IpAddr, port: u16) -> String {
    let bytes = match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let words = bytes.as_chunks().0.iter().map(|word| format!("{:08X}", u32::from_ne_bytes(*word)));
    format!("{}:{port:04X}", words.collect::<String>())
}

#[test]
fn an_open_connection_has_an_owner_and_a_closed_one_has_none() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let client = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let (from, to) = (client.local_addr().unwrap(), client.peer_addr().unwrap());
    assert_eq!(owner(from, to), Some(rustix::process::geteuid().as_raw()));
    drop(client);
    assert_eq!(owner(from, to), None);
}
