//! The data path: [`Storage`] over HTTP.

use axum::body::Bytes;
use axum::extract::{Extension, FromRequest, Request};
use strongroom_api::{JournalPlace, Leaseholders, PackRange};
use strongroom_common::{FailureKind, RandomId, Result, VaultId};
use strongroom_daemon::{
    Body, DescriptorSlot, Json, Path, Query, Refusal, Reply, blocking, blocking_here, blocking_unboxed,
};
use strongroom_keys::Signed;
use strongroom_storage::{
    Duplicate, LeaseRequest, LockAnswer, LockRequest, ReadLeaseRequest, Space, Storage,
};
use strongroom_vault_format::{Discard, PackFile, PackId, PackSet};
use tokio::sync::OwnedSemaphorePermit;

use super::access::{Access, Allowed, Reading, Writing, WritingInPerson};
use crate::actions;
use crate::registry::vaults;

type Leased = Path<(VaultId, RandomId)>;

/// An answer that keeps its turn until it has been sent, so that slow readers cannot fill the memory.
struct Sending(Vec<u8>, #[expect(dead_code, reason = "it is only held")] OwnedSemaphorePermit);

impl AsRef<[u8]> for Sending {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// A vault's file other than a pack.
enum Wanted {
    Keyring,
    Journal,
    JournalFrom(JournalPlace),
    Duplicate(Duplicate),
}

async fn fetch(access: Access, wanted: Wanted) -> Reply<Bytes> {
    let turn = access.call.limits().large_answers.wait(access.user()).await;
    blocking_unboxed(move || {
        let read = match wanted {
            Wanted::Keyring => access.store.keyring().map(|signed| signed.to_json().into_bytes()),
            Wanted::Journal => access.store.journal(),
            Wanted::JournalFrom(place) => access.store.journal_from(place.first, place.offset),
            Wanted::Duplicate(which) => access.store.duplicate(which),
        };
        Ok(Bytes::from_owner(Sending(access.fetched(read)?, turn)))
    })
    .await
}

pub(super) async fn keyring(Allowed(access): Reading) -> Reply<Bytes> {
    fetch(access, Wanted::Keyring).await
}

pub(super) async fn journal(Allowed(access): Reading) -> Reply<Bytes> {
    access.call.limits().journals.admit(&access.user()).map_err(Refusal::unrecorded)?;
    fetch(access, Wanted::Journal).await
}

pub(super) async fn journal_from(
    Allowed(access): Reading,
    Query(place): Query<JournalPlace>,
) -> Reply<Bytes> {
    fetch(access, Wanted::JournalFrom(place)).await
}

pub(super) async fn read_pack(
    Allowed(access): Reading,
    Path((_, pack)): Path<(VaultId, PackId)>,
    Query(range): Query<PackRange>,
    Extension(slot): Extension<Option<DescriptorSlot>>,
) -> Reply<Bytes> {
    let lends = range.lend && slot.is_some();
    let turn = access.call.limits().pack_answers.wait(access.user()).await;
    let (bytes, file) = blocking_unboxed(move || {
        let bytes = access.fetched(access.store.read_pack(pack, range.offset, range.length))?;
        Ok((Sending(bytes, turn), lends.then(|| access.lend(pack)).flatten()))
    })
    .await?;
    // Only now, since work that outlives its request must not add to the next answer.
    slot.zip(file).into_iter().for_each(|(slot, file)| slot.attach(file));
    Ok(Bytes::from_owner(bytes))
}

pub(super) async fn duplicate(
    Allowed(access): Reading,
    Path((_, which)): Path<(VaultId, Duplicate)>,
) -> Reply<Bytes> {
    fetch(access, Wanted::Duplicate(which)).await
}

pub(super) async fn list_packs(
    Allowed(access): Reading,
    Path((_, first)): Path<(VaultId, PackId)>,
) -> Reply<Json<Vec<PackFile>>> {
    blocking(move || access.store.list_packs(first).map(Json)).await
}

pub(super) async fn leased_packs(
    Allowed(access): Reading,
    Query(whose): Query<Leaseholders>,
) -> Reply<Json<PackSet>> {
    blocking(move || access.store.leased_packs(whose.absent).map(Json)).await
}

pub(super) async fn take_read_lease(
    Allowed(access): Reading,
    Path((_, reader)): Path<(VaultId, RandomId)>,
    Json(request): Json<ReadLeaseRequest>,
) -> Reply<()> {
    blocking(move || access.store.take_read_lease(reader, &request)).await
}

pub(super) async fn end_read_lease(
    Allowed(access): Reading,
    Path((_, reader)): Path<(VaultId, RandomId)>,
) -> Reply<()> {
    blocking(move || access.store.end_read_lease(reader)).await
}

pub(super) async fn lock(
    Allowed(access): Reading,
    Json(request): Json<LockRequest>,
) -> Reply<Json<LockAnswer>> {
    blocking(move || access.store.lock(&request).map(Json)).await
}

pub(super) async fn salvage(Allowed(access): WritingInPerson) -> Reply<()> {
    access.call.limits().journals.admit(&access.user()).map_err(Refusal::unrecorded)?;
    blocking(move || {
        access.call.recorder().audited(access.call.peer, actions::SALVAGE, |_, entry| {
            entry.event = access.event(actions::SALVAGE);
            access.store.salvage()
        })
    })
    .await
}

pub(super) async fn discard(Allowed(access): Writing, Json(order): Json<Signed<Discard>>) -> Reply<()> {
    blocking(move || {
        let count = order.unverified()?.packs.len();
        // It comes before its record, which a full disk could not take until it is done.
        match access.stores().outside_backups(|| access.store.discard(&order)) {
            Ok(()) if count > 0 => {
                access.call.recorder().record(access.event(actions::DISCARD).with("packs", count))
            }
            Err(failure) if failure.kind() != FailureKind::Conflict => {
                Err(access.failed(actions::DISCARD, failure))
            }
            other => other,
        }
    })
    .await
}

pub(super) async fn space(Allowed(access): Reading) -> Reply<Json<Space>> {
    blocking(move || {
        let (quota, _) = access.stores().quotas.charges(&access.directory).tightest(&access.permit);
        access.store.space().map(|space| Json(space.within(quota)))
    })
    .await
}

pub(super) async fn acquire(Allowed(access): Writing, Json(request): Json<LeaseRequest>) -> Reply<()> {
    blocking(move || {
        // A writer that died may have commits with no record, which must not go down as the next one's.
        let was_delegated =
            || access.store.head_and_writer().is_ok_and(|(_, writer)| writer.delegation.is_some());
        if access.permit.members.is_some() || access.delegation.is_some() || was_delegated() {
            access.activity().record_commits_of(&access.vault)?;
        }
        // The mark is stored with the lease's event, so that no commit can escape a restart's notice.
        access.call.recorder().audited(access.call.peer, actions::LEASE, |db, entry| {
            entry.event = access.event(actions::LEASE).with("sequence", request.head.sequence);
            vaults::set_writer(db, access.vault.id, &access.caller.name)?;
            access.store.acquire(&request)
        })?;
        if !request.resumes {
            access.stores().measure(&access.vault);
        }
        access.stores().waker(access.vault.id).lease_changed();
        Ok(())
    })
    .await
}

pub(super) async fn renew(Allowed(access): Writing, Path((_, lease)): Leased) -> Reply<()> {
    blocking(move || {
        // Something else may have filled the disk, and the mount may need it for its audit events.
        access.stores().free_reserve_if_full();
        access.store.renew(lease)
    })
    .await
}

pub(super) async fn release(Allowed(access): Reading, Path((_, lease)): Leased) -> Reply<()> {
    blocking(move || {
        access.activity().record_commits_of(&access.vault)?;
        access.call.recorder().write(|db| {
            // Only its holder's release may clear the mark, and only if nothing was committed since.
            access.store.renew(lease)?;
            access.store.release(lease)?;
            access.stores().waker(access.vault.id).lease_changed();
            let settled = vaults::recorded(db, access.vault.id)? == access.store.head()?.sequence;
            vaults::set_leased(db, access.vault.id, !settled)?;
            Ok(vec![access.event(actions::RELEASE)])
        })
    })
    .await
}

pub(super) async fn write_pack(
    Allowed(access): Writing,
    Path((_, lease, pack)): Path<(VaultId, RandomId, PackId)>,
    request: Request,
) -> Reply<()> {
    with_large_body(access, request, move |access, file| access.store.write_pack(lease, pack, file)).await
}

pub(super) async fn commit(
    Allowed(access): Writing,
    Path((_, lease)): Leased,
    request: Request,
) -> Reply<()> {
    with_large_body(access, request, move |access, frame| {
        access.store.commit(lease, frame)?;
        access.stores().waker(access.vault.id).committed();
        access.activity().committed(&access.vault);
        access.activity().bell.ring();
        Ok(())
    })
    .await
}

async fn with_large_body(
    access: Access,
    request: Request,
    store: impl FnOnce(&Access, &[u8]) -> Result<()>,
) -> Reply<()> {
    let _turn = access.call.limits().large_bodies.wait(access.user()).await;
    let Body(body) = Body::from_request(request, &()).await?;
    blocking_here(|| {
        let admitted = access.stores().quotas.admit(&access.directory, &access.permit, body.len() as u64);
        admitted
            .and_then(|()| store(&access, &body))
            .map_err(|failure| access.failed(actions::COMMIT, failure))
    })
}
