//! Who may be in a run, and with which drives. It takes both the main service's word and the owner's signature.

use std::collections::BTreeMap;

use strongroom_api::vm::Way;
use strongroom_api::vm::entry::{DrivePlace, VmEntry};
use strongroom_api::vm::host::{RunOrder, SeatOrder};
use strongroom_common::{AccountName, FailureKind, FullVaultName, Hash, RandomId, Reason, Result, SiteId};
use strongroom_keys::{PublicIdentity, PublicKey, Signed};
use strongroom_vault_format::SoundVmList;

/// Someone who has proved their key, in one stay. Only [`Roll::admit`] makes one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Occupant {
    seat: RandomId,
    pub(super) account: AccountName,
    pub(super) keys: PublicIdentity,
}

pub(crate) struct Roll {
    site: SiteId,
    run: RandomId,
    /// Pinned at the run's first order. Each user checks it against their own pin before they hand over a key.
    owner: PublicKey,
    pub(super) list: SoundVmList,
    seats: BTreeMap<AccountName, SeatOrder>,
}

impl Roll {
    pub(crate) fn new(site: SiteId, order: &RunOrder) -> Result<Self> {
        let owner = order.list.claimed_owner()?.signing_key;
        let list = order.list.verify(site, &order.vm, &owner)?;
        Ok(Self { site, run: order.run, owner, list, seats: seats_in(order) })
    }

    /// Takes the order's seats, and its list if that is sound and later. It fails if the run must stop.
    pub(super) fn follow(&mut self, order: &RunOrder) -> Result<()> {
        self.seats = seats_in(order);
        match order.list.verify(self.site, &self.list.vm, &self.owner) {
            Ok(list) if list.is_later_than(&self.list) => self.list = list,
            Err(_) if order.list.claimed_owner().is_ok_and(|keys| keys.signing_key != self.owner) => {
                return Err(FailureKind::Integrity.because("its owner's key has changed"));
            }
            _ => {}
        }
        Ok(())
    }

    /// Checks an entry that came on the TLS connection whose keying material is `channel`.
    pub(crate) fn admit(&self, signed: &Signed<VmEntry>, channel: Hash) -> Result<(Occupant, Way)> {
        // One answer for all of these, so that a stranger does not learn who is on the list.
        let stranger =
            || Reason::NotVmUser.because("the VM's list, as its host has it, does not have your key");
        let keys = self.list.users.get(&signed.unverified()?.account).ok_or_else(stranger)?;
        let entry = signed.verify(self.site, &keys.signing_key).map_err(|_| stranger())?;
        if entry.run != self.run || entry.channel != channel {
            return Err(stranger());
        }
        let seat = self.seats.get(&entry.account);
        let ticket = seat.and_then(|seat| seat.tickets.iter().find(|ticket| ticket.id == entry.ticket));
        let (seat, ticket) = seat.zip(ticket).ok_or_else(|| {
            Reason::NotVmUser
                .because("the main service has not given the host your ticket, or it has run out")
        })?;
        Ok((Occupant { seat: seat.id, account: entry.account.clone(), keys: keys.clone() }, ticket.way))
    }

    pub(super) fn keeps(&self, occupant: &Occupant) -> bool {
        self.seats.get(&occupant.account).is_some_and(|seat| seat.id == occupant.seat)
            && self.list.users.get(&occupant.account) == Some(&occupant.keys)
    }

    /// Whether `vault` may be written there, or `None` if `account` may not have it there at all.
    pub(super) fn allows(
        &self,
        account: &AccountName,
        place: &DrivePlace,
        vault: &FullVaultName,
    ) -> Option<bool> {
        match place {
            DrivePlace::Home => (vault.owner == *account).then_some(true),
            DrivePlace::Vaults(name) => {
                self.list.drives.get(name).filter(|drive| drive.vault == *vault).map(|drive| drive.write)
            }
        }
    }
}

fn seats_in(order: &RunOrder) -> BTreeMap<AccountName, SeatOrder> {
    order.seats.iter().map(|seat| (seat.account.clone(), seat.clone())).collect()
}

#[cfg(test)]
mod tests {
    use strongroom_keys::Identity;

    use super::*;
    use crate::testing::{CHANNEL, Lab};

    fn entered(lab: &Lab, name: &str) -> (Roll, Occupant) {
        let roll = Roll::new(lab.site(), &lab.order()).unwrap();
        let (occupant, way) = roll.admit(&lab.entry(name, name, |_| {}), CHANNEL).unwrap();
        assert!(way == Way::Exec && roll.keeps(&occupant));
        (roll, occupant)
    }

    #[test]
    fn entry_takes_the_listed_key_this_connection_this_run_and_ones_own_ticket() {
        let lab = Lab::new();
        let (roll, _) = entered(&lab, "bob");
        for (entry, fault) in [
            (lab.entry("eve", "eve", |_| {}), "does not have your key"),
            (lab.entry("bob", "eve", |_| {}), "does not have your key"),
            (lab.entry("bob", "bob", |entry| entry.channel = Hash::of(b"other")), "does not have your key"),
            (lab.entry("bob", "bob", |entry| entry.run = RandomId::generate()), "does not have your key"),
            (lab.entry("bob", "bob", |entry| entry.ticket = lab.seats[0].tickets[0].id), "your ticket"),
        ] {
            let refusal = roll.admit(&entry, CHANNEL).unwrap_err();
            assert!(
                refusal.reason() == Reason::NotVmUser && refusal.to_string().contains(fault),
                "{refusal}"
            );
        }
    }

    #[test]
    fn a_stay_ends_when_either_the_service_or_the_owner_ends_it() {
        let changes: [fn(&mut Lab); 4] = [
            |lab| drop(lab.seats.remove(1)),
            |lab| lab.seats[1].id = RandomId::generate(),
            |lab| _ = lab.later_list().users.remove(&"bob".parse().unwrap()),
            |lab| _ = lab.later_list().users.insert("bob".parse().unwrap(), Identity::generate().public()),
        ];
        for change in changes {
            let mut lab = Lab::new();
            let ((mut roll, bob), (_, ada)) = (entered(&lab, "bob"), entered(&lab, "ada"));
            change(&mut lab);
            roll.follow(&lab.order()).unwrap();
            assert!(!roll.keeps(&bob) && roll.keeps(&ada));
        }
    }

    #[test]
    fn the_service_can_neither_bring_back_an_older_list_nor_make_one_up() {
        let mut lab = Lab::new();
        let ((mut roll, bob), older) = (entered(&lab, "bob"), lab.order());
        let keys = lab.later_list().users.remove(&bob.account).unwrap();
        roll.follow(&lab.order()).unwrap();
        lab.later_list().users.insert(bob.account.clone(), keys);
        for order in [older, lab.order_signed_by("eve")] {
            roll.follow(&order).unwrap();
            assert!(!roll.keeps(&bob));
        }

        let eve = lab.keys["eve"].public();
        lab.later_list().users.insert("ada".parse().unwrap(), eve);
        let failure = roll.follow(&lab.order_signed_by("eve")).unwrap_err();
        assert_eq!(failure.to_string(), "its owner's key has changed");
    }

    #[test]
    fn a_drive_is_only_the_lists_vault_and_a_home_only_ones_own() {
        let (roll, bob) = entered(&Lab::new(), "bob");
        let allows =
            |place: &DrivePlace, vault: &str| roll.allows(&bob.account, place, &vault.parse().unwrap());
        let [data, other] = ["data", "other"].map(|name| DrivePlace::Vaults(name.parse().unwrap()));
        assert_eq!([allows(&data, "ada/study"), allows(&data, "bob/study")], [Some(false), None]);
        assert_eq!(allows(&other, "ada/study"), None);
        assert_eq!(
            ["bob/desk", "ada/study"].map(|vault| allows(&DrivePlace::Home, vault)),
            [Some(true), None]
        );
    }
}
