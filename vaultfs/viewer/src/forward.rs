//! Joins each connection to a port in the guest.

use std::sync::Arc;

use axum::serve::Listener;
use strongroom_channel::Opening;
use strongroom_common::Failure;
use strongroom_researcher::VmVisit;
use tokio::sync::Semaphore;

use crate::listener::{OwnListener, Usage};

/// Others wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 64;

pub(crate) async fn serve(
    mut listener: OwnListener,
    visit: VmVisit,
    port: u16,
    usage: Usage,
    tell: Arc<dyn Fn(&Failure) + Send + Sync>,
) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let ((mut local, _), visit, tell) = (listener.accept().await, visit.clone(), tell.clone());
        let held = (place, usage.begin());
        tokio::spawn(async move {
            let _held = held;
            match visit.open(Opening::Port { port }).await {
                // Either end may hang up as it likes.
                Ok(mut guest) => drop(tokio::io::copy_bidirectional(&mut local, &mut guest).await),
                Err(failure) => tell(&failure),
            }
        });
    }
}
