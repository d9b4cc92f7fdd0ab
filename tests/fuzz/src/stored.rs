//! What a vault's store holds.

use std::sync::LazyLock;

use serde_json::{Value, json as value};
use strongroom_common::{Hash, Result};
use strongroom_engine::fuzzing;
use strongroom_keys::Signed;
use strongroom_vault_format::{Commit, Journal, Keyring, MemberList, Membership, SoundKeyring};

use crate::Target;
use crate::sample::{SAMPLE, json};

static KEYRINGS: LazyLock<Vec<SoundKeyring>> = LazyLock::new(|| {
    SAMPLE.files("store/", "keyring.json").iter().map(|file| keyring(file).unwrap()).collect()
});

fn keyring(file: &[u8]) -> Result<SoundKeyring> {
    let signed = Keyring::parse(file)?;
    Keyring::verify(&signed, SAMPLE.site.id(), signed.unverified()?.vault)
}

/// A journal file, or a commit's header.
pub(crate) const JOURNAL: Target = Target {
    name: "journal",
    seeds: || {
        let journals = SAMPLE.files("store/", ".log");
        let header = |(file, keyring): (&Vec<u8>, _)| {
            json(&*Journal::verify(file, SAMPLE.site.id(), keyring).unwrap().last().header)
        };
        let headers: Vec<_> = journals.iter().zip(&*KEYRINGS).map(header).collect();
        journals.into_iter().chain(headers.into_iter().filter(|header| (JOURNAL.run)(header))).collect()
    },
    run: |input| {
        let site = SAMPLE.site.id();
        let Ok(mut header @ Value::Object(_)) = serde_json::from_slice(input) else {
            return KEYRINGS.iter().any(|keyring| Journal::verify(input, site, keyring).is_ok());
        };
        header["body"] = value!(Hash::of(b""));
        let frame = Commit::frame(&SAMPLE.sign(header, &SAMPLE.owner.signing), b"").unwrap_or_default();
        KEYRINGS.iter().any(|keyring| Journal::verify(&frame, site, keyring).is_ok())
    },
};

/// A keyring, signed or not, or a group's member lists.
pub(crate) const KEYRING: Target = Target {
    name: "keyring",
    seeds: || {
        let groups = KEYRINGS.iter().filter_map(|keyring| keyring.group.as_ref());
        let member_lists = groups.map(|group| {
            json(&Vec::from_iter(
                group.member_lists.iter().map(|member_list| member_list.unverified().unwrap()),
            ))
        });
        let own = KEYRINGS.iter().filter(|keyring| keyring.identity == SAMPLE.owner.public());
        own.map(|keyring| json(&**keyring))
            .chain(member_lists)
            .chain(SAMPLE.files("store/", "keyring.json"))
            .collect()
    },
    run: |input| match serde_json::from_slice(input) {
        Ok(Value::Array(member_lists)) => follow(member_lists).is_some(),
        Ok(statement) => {
            let signed: Signed<Keyring> = SAMPLE.sign(statement, &SAMPLE.owner.signing);
            keyring(input).or_else(|_| keyring(&json(&signed))).is_ok()
        }
        Err(_) => keyring(input).is_ok(),
    },
};

fn follow(member_lists: Vec<Value>) -> Option<Membership> {
    let vault = serde_json::from_value(member_lists.first()?["vault"].clone()).ok()?;
    let (mut membership, mut parent) =
        (Membership::before(SAMPLE.site.id(), vault, "researcher1".parse().unwrap()), None);
    for mut member_list in member_lists {
        if let Some(parent) = parent {
            *member_list.get_mut("parent")? = value!(parent);
        }
        let signed: Signed<MemberList> = SAMPLE.sign(member_list, &SAMPLE.owner.signing);
        (membership, parent) = (membership.followed_by(&signed).ok()?, Some(signed.digest()));
    }
    membership
        .check_orders(&SAMPLE.site)
        .and(membership.check_includes(membership.mark()))
        .ok()
        .map(|()| membership)
}

/// What is inside commits and packs, or after a byte of 255, changes to a pack's age file.
pub(crate) const OBJECTS: Target = Target {
    name: "objects",
    seeds: || {
        vec![
            b"\0\0\0\0\x01a\0\0\0\x01b".into(),
            b"\x01\0\0\0\x01a\0\0\0\x01c\x02\0\0\0\x01b\0\0\0\0".into(),
            vec![0; 45],
            vec![255, 0, 9, 0],
        ]
    },
    run: |input| match input {
        [255, changes @ ..] => fuzzing::decrypt_changed_pack(|file| {
            for &[high, low, mask] in changes.as_chunks().0 {
                // From either end, where the header and the last chunk are.
                let at = usize::from(u16::from_be_bytes([high & 63, low]));
                let at = if high & 64 == 0 { at } else { file.len().saturating_sub(at) };
                match file.get_mut(at) {
                    Some(byte) if high & 128 == 0 => *byte ^= mask,
                    _ => file.truncate(at),
                }
            }
        }),
        _ => fuzzing::decode(input),
    },
};
