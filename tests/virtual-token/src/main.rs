//! `virtual-token FOLDER SERIAL...`: PIV cards that pass for YubiKeys, behind a private pcscd.
//!
//! Standard input is a socket. Each line on it is `VERB INDEX [VALUE]`, and is answered with `done` once
//! pcscd's clients can see its effect, as the start is. When the socket closes, everything ends.

mod aes_key;
mod firmware;
mod model;
mod pcscd;
mod port;
mod yubikey;

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write, stdin};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use pcsc::{Protocols, ShareMode};

use crate::pcscd::Pcscd;
use crate::port::{Mishap, Order, Port};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> Result<()> {
    let mut arguments = std::env::args().skip(1);
    let folder = arguments.next().ok_or("usage: virtual-token FOLDER SERIAL...")?;
    let serials: Vec<u32> = arguments.map(|serial| serial.parse()).collect::<std::result::Result<_, _>>()?;
    let count = serials.len().try_into()?;
    let pcscd = Pcscd::start(folder.as_ref(), count)?;
    let ports =
        Vec::from_iter((0..).zip(serials).map(|(index, serial)| Port::start(Pcscd::tcp_port(index), serial)));
    ports.iter().try_for_each(|port| port.give(Order::Insert).recv())?;
    let mut arrivals: Vec<_> = (0..count).map(|index| pcscd.await_card(index)).collect::<Result<_>>()?;

    let control = UnixStream::from(stdin().as_fd().try_clone_to_owned()?);
    writeln!(&control, "done")?;
    let mut held = BTreeMap::new();
    for line in BufReader::new(&control).lines() {
        let line = line?;
        let mut words = line.split(' ');
        let (verb, index): (_, u16) =
            (words.next().unwrap_or_default(), words.next().unwrap_or_default().parse()?);
        let value = words.next().unwrap_or_default();
        let number = || value.parse();
        let port = ports.get(usize::from(index)).ok_or("there is no such token")?;
        let give = |order| port.give(order).recv();
        match verb {
            "pull" | "insert" => {
                // A card that pulled itself must also be missed before it can be found again.
                give(Order::Pull)?;
                let arrival = &mut arrivals[usize::from(index)];
                pcscd.await_removal(index, *arrival)?;
                if verb == "insert" {
                    give(Order::Insert)?;
                    *arrival = pcscd.await_card(index)?;
                }
            }
            "hold" => drop(held.insert(
                index,
                pcscd.context.connect(&Pcscd::reader(index), ShareMode::Exclusive, Protocols::ANY)?,
            )),
            "release" => drop(held.remove(&index)),
            "pull-after-writes" => give(Order::PullAfterWrites(number()?))?,
            "pull-at-use" => give(Order::AtNextUse(Mishap::Pulled))?,
            "miss-touch" => give(Order::AtNextUse(Mishap::MissedTouch))?,
            "forget-pin" => give(Order::AtNextUse(Mishap::ForgottenPin))?,
            "pass-for" => give(Order::PassFor(value.parse()?))?,
            "unmark" => give(Order::Unmark)?,
            "truncate" => give(Order::Truncate(number()?))?,
            "uncertify" => give(Order::Uncertify(number()?))?,
            "replace-key" => give(Order::ReplaceKey(number()?))?,
            _ => return Err(format!("there is no order {verb:?}").into()),
        }
        writeln!(&control, "done")?;
    }
    Ok(())
}
