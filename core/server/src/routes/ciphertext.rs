//! The data path: [`Storage`] over HTTP.

use axum::extract::{FromRequest, Request};
use strongroom_api::PackRange;
use strongroom_common::{RandomId, Result, VaultId};
use strongroom_daemon::{Body, Json, Path, Query, Reply, blocking};
use strongroom_store::{LeaseRequest, PackId, Space, Storage};

use super::access::Access;
use crate::registry::vaults;
use crate::{actions, activity};

type Leased = Path<(VaultId, RandomId)>;

pub(super) async fn keyring(access: Access) -> Reply<Vec<u8>> {
    blocking(move || access.fetched(access.store.keyring().map(|signed| signed.to_json().into_bytes()))).await
}

pub(super) async fn journal(access: Access) -> Reply<Vec<u8>> {
    access.service.limits.journals.admit(&access.account)?;
    blocking(move || access.fetched(access.store.journal())).await
}

pub(super) async fn read_pack(
    access: Access,
    Path((_, pack)): Path<(VaultId, PackId)>,
    Query(range): Query<PackRange>,
) -> Reply<Vec<u8>> {
    blocking(move || access.fetched(access.store.read_pack(pack, range.offset, range.length))).await
}

pub(super) async fn space(access: Access) -> Reply<Json<Space>> {
    blocking(move || access.store.space().map(Json)).await
}

pub(super) async fn acquire(access: Access, Json(request): Json<LeaseRequest>) -> Reply<()> {
    blocking(move || {
        // The mark is stored with the lease's event, so that no commit can escape a restart's notice.
        access.service.audited(access.peer, actions::LEASE, |db, entry| {
            entry.event = access.event(actions::LEASE).with("sequence", request.head.sequence);
            vaults::set_leased(db, access.vault.id, true)?;
            access.store.acquire(&request)
        })
    })
    .await
}

pub(super) async fn renew(access: Access, Path((_, lease)): Leased) -> Reply<()> {
    blocking(move || access.store.renew(lease)).await
}

pub(super) async fn release(access: Access, Path((_, lease)): Leased) -> Reply<()> {
    blocking(move || {
        activity::record_commits_of(&access.service, &access.vault)?;
        access.service.write(|db| {
            // Only its holder's release may clear the mark, and only if nothing was committed since.
            access.store.renew(lease)?;
            access.store.release(lease)?;
            let settled = vaults::recorded(db, access.vault.id)? == access.store.head()?.sequence;
            vaults::set_leased(db, access.vault.id, !settled)?;
            Ok(((), vec![access.event(actions::RELEASE)]))
        })
    })
    .await
}

pub(super) async fn write_pack(
    access: Access,
    Path((_, lease, pack)): Path<(VaultId, RandomId, PackId)>,
    request: Request,
) -> Reply<()> {
    with_large_body(access, request, move |access, file| access.store.write_pack(lease, pack, file)).await
}

pub(super) async fn commit(access: Access, Path((_, lease)): Leased, request: Request) -> Reply<()> {
    with_large_body(access, request, move |access, frame| {
        access.store.commit(lease, frame)?;
        access.service.activity.committed(&access.vault);
        access.service.activity_bell.ring();
        Ok(())
    })
    .await
}

async fn with_large_body(
    access: Access,
    request: Request,
    store: impl FnOnce(&Access, &[u8]) -> Result<()> + Send + 'static,
) -> Reply<()> {
    let turn = access.service.limits.large_bodies.wait(access.account.clone()).await;
    let Body(body) = Body::from_request(request, &()).await?;
    blocking(move || {
        // Held by the work itself, which goes on if the caller hangs up.
        let _turn = turn;
        store(&access, &body).map_err(|failure| access.failed(actions::COMMIT, failure))
    })
    .await
}
