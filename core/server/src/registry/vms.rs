//! The table of VMs' signed lists.

use rusqlite::{Connection, OptionalExtension, Transaction, params};
use strongroom_common::{FailureKind, FullVmName, Result, Timestamp};
use strongroom_daemon::database::Sql;
use strongroom_policy::{Amendment, Permit};
use strongroom_vault_format::{SignedVmList, SoundVmList};

pub(crate) struct VmRow {
    pub(crate) list: SignedVmList,
    pub(crate) serial: Timestamp,
    pub(crate) last_stop: Option<String>,
}

pub(crate) fn find(db: &Connection, vm: &FullVmName) -> Result<Option<VmRow>> {
    let mut query = db.prepare_cached("SELECT list, serial, last_stop FROM vms WHERE name = ?").sql()?;
    let row = query.query_row([vm.to_string()], |row| row.try_into()).optional().sql()?;
    row.map(|(list, serial, last_stop): (String, i64, _)| {
        let list = serde_json::from_str(&list).map_err(|_| damaged(vm))?;
        Ok(VmRow { list, serial: Timestamp::from_micros(serial)?, last_stop })
    })
    .transpose()
}

/// Of a VM that the directory has.
pub(crate) fn get(db: &Connection, vm: &FullVmName) -> Result<VmRow> {
    find(db, vm)?.ok_or_else(|| damaged(vm))
}

fn damaged(vm: &FullVmName) -> strongroom_common::Failure {
    FailureKind::Failed.because(format!("the registry's list of VM {vm} is missing or damaged"))
}

pub(crate) fn keep(db: &Transaction, _: &Permit<Amendment>, list: &SoundVmList) -> Result<()> {
    let json = serde_json::to_string(list.signed()).expect("envelopes are JSON");
    let upsert = "INSERT INTO vms VALUES (?, ?, ?, NULL) ON CONFLICT DO UPDATE SET list = ?2, serial = ?3";
    db.execute(upsert, params![list.vm.to_string(), json, list.serial.micros()]).map(drop).sql()
}

pub(crate) fn remove(db: &Transaction, vm: &FullVmName) -> Result<()> {
    db.execute("DELETE FROM vms WHERE name = ?", [vm.to_string()]).map(drop).sql()
}
