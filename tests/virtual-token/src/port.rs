//! One card in one reader, and the mishaps that a test can order for it.

use std::net::{Ipv4Addr, Shutdown, TcpStream};
use std::os::linux::net::TcpStreamExt;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::Duration;

use crate::firmware::with_firmware;
use crate::model::Model;
use crate::yubikey::{
    CHAINED, GENERAL_AUTHENTICATE, MANAGEMENT_KEY, SECURITY_NOT_SATISFIED, WRITES, YubiKey,
};

/// A YubiKey waits 15 seconds, which no test needs to sit through.
const TOUCH_PATIENCE: Duration = Duration::from_secs(3);
const STACK_BYTES: usize = 16 << 20;

#[derive(Clone, Copy)]
pub enum Order {
    Insert,
    Pull,
    /// Pulls the card after it has made this many more changes, before it confirms the last.
    PullAfterWrites(u8),
    /// What the next use of a private key meets.
    AtNextUse(Mishap),
    /// For a card that is still as it came from the factory.
    PassFor(Model),
    /// Deletes the object that tells Yubico's tools where the management key is.
    Unmark,
    /// Cuts the certificate in a retired slot short.
    Truncate(u8),
    /// Deletes the certificate in a retired slot, and leaves its key.
    Uncertify(u8),
    ReplaceKey(u8),
}

#[derive(Clone, Copy)]
pub enum Mishap {
    MissedTouch,
    Pulled,
    ForgottenPin,
}

/// Gives orders to a card's thread.
pub struct Port(Sender<(Order, Sender<()>)>);

impl Port {
    /// A new card, not yet inserted, for the reader that listens on `tcp_port`.
    pub fn start(tcp_port: u16, serial: u32) -> Self {
        let (sender, orders) = mpsc::channel();
        let serve = move || {
            with_firmware(|firmware| {
                let yubikey = YubiKey::new(firmware, serial);
                Card { yubikey, tcp_port, cable: None, writes_left: None, mishap: None }.serve(&orders);
            });
        };
        thread::Builder::new().stack_size(STACK_BYTES).spawn(serve).expect("a thread can be started");
        Self(sender)
    }

    /// The answer comes once `order` is carried out, which waits for pcscd's next look at the card.
    pub fn give(&self, order: Order) -> Receiver<()> {
        let (done, answer) = mpsc::channel();
        self.0.send((order, done)).expect("the card's thread is running");
        answer
    }
}

struct Card<'a> {
    yubikey: YubiKey<'a>,
    tcp_port: u16,
    cable: Option<TcpStream>,
    writes_left: Option<u8>,
    mishap: Option<Mishap>,
}

impl Card<'_> {
    fn serve(&mut self, orders: &Receiver<(Order, Sender<()>)>) {
        loop {
            let order = match &self.cable {
                None => {
                    let Ok(order) = orders.recv() else { return };
                    Some(order)
                }
                Some(cable) => {
                    // The reader sends a message in two parts, and holds the second until the first is acknowledged.
                    let reader = cable.set_quickack(true).and_then(|()| cable.try_clone());
                    if reader.and_then(|reader| vpicc::Connection::from(reader).poll(self)).is_err() {
                        self.pull();
                    }
                    orders.try_recv().ok()
                }
            };
            if let Some((order, done)) = order {
                self.obey(order);
                let _ = done.send(());
            }
        }
    }

    fn obey(&mut self, order: Order) {
        let object_of = |slot: u8| [0x5f, 0xc1, slot - 0x82 + 0x0d];
        match order {
            Order::Insert if self.cable.is_some() => {}
            Order::Insert => {
                self.cable = Some(
                    TcpStream::connect((Ipv4Addr::LOCALHOST, self.tcp_port)).expect("the reader listens"),
                );
            }
            Order::Pull => self.pull(),
            Order::PullAfterWrites(count) => self.writes_left = Some(count),
            Order::AtNextUse(mishap) => self.mishap = Some(mishap),
            Order::PassFor(model) => self.yubikey.pass_for(model),
            Order::Unmark => drop(self.yubikey.objects.remove(&[0x5f, 0xff, 0])),
            Order::Truncate(slot) => {
                let object =
                    self.yubikey.objects.get_mut(&object_of(slot)).expect("the slot has a certificate");
                let start = object.iter().position(|&byte| byte == 0x70).expect("it is tagged as one");
                *object = [&[0x53, 100], &object[start..start + 100]].concat();
            }
            Order::Uncertify(slot) => drop(self.yubikey.objects.remove(&object_of(slot))),
            Order::ReplaceKey(slot) => self.yubikey.replace_key(slot),
        }
    }

    fn pull(&mut self) {
        if let Some(cable) = self.cable.take() {
            let _ = cable.shutdown(Shutdown::Both);
        }
        self.yubikey.reset();
    }
}

impl vpicc::VSmartCard for Card<'_> {
    fn power_off(&mut self) {
        self.yubikey.reset();
    }

    fn reset(&mut self) {
        self.yubikey.reset();
    }

    fn execute(&mut self, message: &[u8]) -> Vec<u8> {
        let (&header, body) = message.split_first_chunk().expect("pcscd passes on only whole commands");
        let [class, instruction, _, reference] = header;
        match self.mishap.take_if(|_| instruction == GENERAL_AUTHENTICATE && reference != MANAGEMENT_KEY) {
            Some(Mishap::MissedTouch) => {
                thread::sleep(TOUCH_PATIENCE);
                return SECURITY_NOT_SATISFIED.to_be_bytes().into();
            }
            Some(Mishap::Pulled) => self.pull(),
            Some(Mishap::ForgottenPin) => self.yubikey.reset(),
            None => {}
        }
        let answer = self.yubikey.answer(header, body);
        if WRITES.contains(&instruction) && class & CHAINED == 0 {
            self.writes_left = self.writes_left.map(|left| left.saturating_sub(1));
            if self.writes_left.take_if(|left| *left == 0).is_some() {
                self.pull();
            }
        }
        answer
    }
}
