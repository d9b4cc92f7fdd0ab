//! Several hosts on one machine: network namespaces that reach only each other.

use std::process::Command;

use rustix::process::{getegid, geteuid};
use strongroom_common::RandomId;

use crate::{Run, as_root, can_be_root, skip};

/// One of a [`Network`]'s hosts. Its address is 192.0.2 and its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "each is named for what it runs")]
pub enum Host {
    Server = 1,
    Audit,
    Client,
    Neighbour,
}

impl Host {
    const ALL: [Self; 4] = [Self::Server, Self::Audit, Self::Client, Self::Neighbour];

    /// From the range that is kept for documentation.
    fn address(self) -> String {
        format!("192.0.2.{}", self as u8)
    }
}

/// A cable between every two hosts. Dropping it removes the namespaces.
pub struct Network(RandomId);

impl Network {
    /// If the machine does not allow it, the test is [`skip`]ped.
    pub fn new() -> Option<Self> {
        let network = can_be_root().then(|| Self(RandomId::generate()))?;
        for host in Host::ALL {
            let made = as_root("ip").args(["netns", "add", &network.name(host)]).outcome();
            if made.code != Some(0) {
                skip(&format!("it needs to make network namespaces: {}", made.stderr.trim()));
                return None;
            }
            network.ip(host, "link set lo up");
            for other in Host::ALL.into_iter().take_while(|&other| other != host) {
                let far = network.name(other);
                network.ip(host, &format!("link add {other:?} type veth peer name {host:?} netns {far}"));
                for (near, far) in [(host, other), (other, host)] {
                    network.ip(
                        near,
                        &format!("address add {} peer {} dev {far:?}", near.address(), far.address()),
                    );
                    network.ip(near, &format!("link set {far:?} up"));
                }
            }
        }
        Some(network)
    }

    /// The program and the arguments of `command`, to be run on `host` as this user.
    pub fn on(&self, host: Host, command: &Command) -> Command {
        // `ip netns exec` would also make a mount namespace, in which the test could not see a vault.
        let mut enter = as_root("nsenter");
        enter.arg(format!("--net=/run/netns/{}", self.name(host)));
        enter.args([format!("--setuid={}", geteuid().as_raw()), format!("--setgid={}", getegid().as_raw())]);
        enter.arg(command.get_program()).args(command.get_args());
        enter.current_dir(command.get_current_dir().unwrap_or("/".as_ref()));
        enter
    }

    /// Loses every packet in one direction. Unlike a cable that is pulled, neither end is told.
    pub fn cut(&self, from: Host, to: Host) {
        self.ip(
            from,
            &format!("neighbour replace {} dev {to:?} lladdr 02:00:00:00:00:99 nud permanent", to.address()),
        );
    }

    /// Undoes [`Network::cut`].
    pub fn heal(&self, from: Host, to: Host) {
        self.ip(from, &format!("neighbour delete {} dev {to:?}", to.address()));
    }

    /// Gives `host` another address towards `peer`, as a change of network does. Its connections die unannounced.
    pub fn readdress(&self, host: Host, peer: Host) {
        let moved = format!("192.0.2.{}", 100 + host as u8);
        self.ip(host, &format!("address flush dev {peer:?}"));
        self.ip(host, &format!("address add {moved} peer {} dev {peer:?}", peer.address()));
        self.ip(peer, &format!("route delete {} dev {host:?}", host.address()));
        self.ip(peer, &format!("route add {moved} dev {host:?}"));
    }

    fn ip(&self, host: Host, line: &str) {
        as_root("ip").args(["-netns", &self.name(host)]).args(line.split(' ')).outcome().succeeds();
    }

    fn name(&self, host: Host) -> String {
        format!("strongroom-{}-{host:?}", self.0)
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for host in Host::ALL {
            let _ = crate::command::output(as_root("ip").args(["netns", "delete", &self.name(host)]));
        }
    }
}
