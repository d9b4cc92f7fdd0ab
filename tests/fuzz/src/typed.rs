//! What people type, or save from a spreadsheet.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use strongroom_audit_protocol::when;
use strongroom_common::date::{self, DateOrder};
use strongroom_common::{
    AccountName, FullVaultName, Hash, Remark, SnapshotName, Timestamp, VaultRef, parse_span, size, text,
};
use strongroom_keys::{PublicKey, Recipient};
use strongroom_transport::Address;
use strongroom_vault_format::PackId;

use crate::Target;
use crate::sample::SAMPLE;

pub(crate) const ROSTER: Target = Target {
    name: "roster",
    seeds: || {
        let wide =
            "\u{feff}account\tstate\r\nada\tactive\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let full = "Title\n\nUser name;Team;Role;Project;Certification;Until;Share\n\"ada\";lab;user;study;privacy;31.1.2030;20 GB\n# note\n";
        vec![wide, full.into(), b"account,grant,revoke\n=\"bob\",vault.tag,team.create\n".into()]
    },
    run: |input| strongroom_admin::fuzz_roster(input).is_ok_and(|sound| sound > 0),
};

pub(crate) const TEXT: Target = Target {
    name: "text",
    seeds: || {
        let (keys, words) = (
            SAMPLE.owner.public(),
            [
                "ada/home",
                "2027-01-31",
                "31 Jan 2027",
                "1.5 GiB",
                "90d",
                "data-12",
                "[::1]:80",
                "2027-01-31T10:00:00Z",
            ],
        );
        words
            .map(String::from)
            .into_iter()
            .chain([keys.signing_key.to_string(), keys.recipient.to_string()])
            .map(String::into_bytes)
            .collect()
    },
    run: |input| {
        let Ok(typed) = text::decode(input) else { return false };
        assert!(!text::inert(&typed).contains(text::is_active));
        assert!(!text::spreadsheet_cell(&typed).starts_with(['=', '+', '@']));
        let _ = (text::from_name_bytes(input), typed.parse::<Remark>());
        let dates = [None, Some(DateOrder::DayFirst), Some(DateOrder::MonthFirst)]
            .map(|order| date::parse_cell(&typed, order).is_ok());
        let readers = [
            reads_back::<AccountName>,
            reads_back::<SnapshotName>,
            reads_back::<VaultRef>,
            reads_back::<FullVaultName>,
            reads_back::<Hash>,
            reads_back::<Timestamp>,
            reads_back::<PackId>,
            reads_back::<Address>,
            reads_back::<PublicKey>,
            reads_back::<Recipient>,
        ];
        let others = [
            size::parse(&typed).map(size::show).is_ok(),
            parse_span(&typed).is_ok(),
            when::since(&typed).and(when::until(&typed)).is_ok(),
        ];
        [&dates[..], &readers.map(|read| read(&typed)), &others].concat().contains(&true)
    },
};

/// Whether it is a `T`. If so, what is shown of it must read as the same.
fn reads_back<T: FromStr<Err: Debug> + Display>(typed: &str) -> bool {
    let shown = typed.parse::<T>().map(|value| value.to_string());
    shown.inspect(|shown| assert_eq!(&shown.parse::<T>().unwrap().to_string(), shown)).is_ok()
}
