//! Orders in plain words.

use strongroom_keys::{Instruction, Member, Order, Purpose, Recovery, Roster};

/// What an order is about, in a few words.
pub fn title(order: &Order) -> String {
    match &order.instruction {
        Instruction::FirstSuperAdmin { account, .. } => format!("{account} as the first super-admin"),
        Instruction::Roster(roster) => format!("roster {} of the escrow groups", roster.serial),
        Instruction::Recover(recovery) if recovery.purpose == Purpose::LostKey => {
            format!("recovery of {}'s lost key", recovery.account)
        }
        Instruction::Recover(recovery) => format!("lawful access to {}'s vaults", recovery.account),
    }
}

/// All that an order says, a line at a time.
///
/// A receiving key is not given in words: whoever confirms it must have heard those from its owner.
pub fn order(order: &Order) -> Vec<String> {
    let mut lines = match &order.instruction {
        Instruction::FirstSuperAdmin { account, identity } => {
            vec![
                format!("Make {account} the first super-admin."),
                format!("Their fingerprint: {}", identity.fingerprint()),
            ]
        }
        Instruction::Roster(found) => roster(found),
        Instruction::Recover(found) => recovery(found),
    };
    lines.push(format!(
        "The order, {}, was drawn up at {} and runs once, before {}.",
        order.id, order.issued, order.expires
    ));
    lines
}

fn recovery(recovery: &Recovery) -> Vec<String> {
    let Recovery { account, identity, escrow, designated, receiver, purpose, reason, wait_seconds } =
        recovery;
    let (what, whose) = match purpose {
        Purpose::LostKey => (
            format!("Recover {account}'s lost key. Whoever holds the receiving key becomes {account}."),
            account,
        ),
        Purpose::LawfulAccess { reader, until } => (
            format!(
                "LAWFUL ACCESS: give {reader} the key to all of {account}'s vaults, to read them until {until}."
            ),
            reader,
        ),
    };
    let waiting = match (wait_seconds, purpose) {
        (0, Purpose::LostKey) => "There is no waiting period.".to_owned(),
        (0, _) => format!("There is no waiting period, and {account} is not told."),
        (seconds, _) if seconds % 3600 == 0 => format!(
            "Nothing is released for {} hours after execution, in which {account} is told.",
            seconds / 3600
        ),
        (seconds, _) => {
            format!("Nothing is released for {seconds} seconds after execution, in which {account} is told.")
        }
    };
    vec![
        what,
        format!("The reason given: \"{reason}\""),
        format!("The escrow is {escrow}, of the key {}.", identity.fingerprint()),
        format!("A quorum of every group releases its shares to {designated}."),
        waiting,
        format!("The receiving key, which only {whose} can vouch for, is {}.", receiver.fingerprint()),
    ]
}

fn roster(roster: &Roster) -> Vec<String> {
    let files = if roster.allows_files { "Keys may be in files." } else { "Keys must be on tokens." };
    let mut lines = vec![format!("Make these the escrow groups, as roster {}. {files}", roster.serial)];
    for (name, group) in &roster.groups {
        let retired = if group.retired { " It is retired, and gets no new escrows." } else { "" };
        lines.push(format!(
            "Group {name}: any {} of these. After a change, {} is given its keys to split afresh.{retired}",
            group.quorum, group.dealer
        ));
        for (name, Member { identity, custody }) in &group.members {
            lines.push(format!("  {name}, with keys {custody}: {}", identity.words()));
        }
    }
    if roster.gives_up_escrows > 0 {
        lines.push(format!(
            "ESCROWS THAT THESE GROUPS COULD NOT RECOVER ARE DELETED: AT MOST {}.",
            roster.gives_up_escrows
        ));
    }
    lines
}

/// What differs between two rosters, a line at a time.
pub fn changes(before: &Roster, after: &Roster) -> Vec<String> {
    let only_in = |one: &Roster, other: &Roster, what: &str| {
        let absent = one.members().filter(|place| !other.members().any(|same| same == *place));
        absent.map(|(group, name, _)| format!("{name} {what} group {group}.")).collect::<Vec<_>>()
    };
    let mut lines = [only_in(before, after, "LEAVES"), only_in(after, before, "JOINS")].concat();
    for (name, new) in &after.groups {
        let Some(old) = before.groups.get(name) else { continue };
        lines.extend(
            (old.quorum != new.quorum)
                .then(|| format!("The quorum of {name} goes from {} to {}.", old.quorum, new.quorum)),
        );
        lines.extend(
            (old.dealer != new.dealer).then(|| format!("The dealer of {name} becomes {}.", new.dealer)),
        );
        lines.extend(
            (old.retired != new.retired).then(|| {
                format!("Group {name} is {}.", if new.retired { "retired" } else { "in use again" })
            }),
        );
    }
    lines.extend(
        (after.allows_files != before.allows_files).then(|| {
            format!("Keys in files are {}.", if after.allows_files { "ALLOWED" } else { "forbidden" })
        }),
    );
    lines.extend(after.check_ready().err().map(|why| format!("NO NEW KEY CAN BE ESCROWED: {why}.")));
    lines
}
