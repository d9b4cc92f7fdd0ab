//! Blocking calls to the bucket. A failure is `NotFound` if the bucket said so, and else `Unavailable`.

use std::collections::HashMap;
use std::error::Error as _;
use std::ops::Range;
use std::sync::{Arc, mpsc};

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{Error, ObjectStore, ObjectStoreExt};
use strongroom_common::{Failure, FailureKind, Result};
use tokio::runtime::Runtime;

use crate::BucketSettings;
use crate::settings::unusable;

pub(crate) struct Objects {
    store: Arc<dyn ObjectStore>,
    /// Its own, since callers may be on a runtime's threads or on none.
    runtime: Option<Runtime>,
}

impl Objects {
    pub(crate) fn new(settings: &BucketSettings) -> Result<Self> {
        let prefix = Path::parse(settings.prefix.as_deref().unwrap_or_default()).map_err(unusable)?;
        let store = Arc::new(PrefixStore::new(settings.client()?, prefix));
        Ok(Self { store, runtime: Some(Runtime::new()?) })
    }

    pub(crate) fn put(&self, key: &str, bytes: &[u8]) -> Result<()> {
        let (store, key, bytes) = (self.store.clone(), Path::from(key), bytes.to_vec());
        self.wait(async move { store.put(&key, bytes.into()).await.map(drop) })
    }

    pub(crate) fn get(&self, key: &str, range: Range<u64>) -> Result<Vec<u8>> {
        let (store, key) = (self.store.clone(), Path::from(key));
        self.wait(async move { store.get_range(&key, range).await.map(Vec::from) })
    }

    pub(crate) fn size(&self, key: &str) -> Result<u64> {
        let (store, key) = (self.store.clone(), Path::from(key));
        self.wait(async move { Ok(store.head(&key).await?.size) })
    }

    /// One that is not there counts as deleted.
    pub(crate) fn delete(&self, keys: impl IntoIterator<Item = String>) -> Result<()> {
        let keys: Vec<_> = keys.into_iter().map(|key| Ok(Path::from(key))).collect();
        let deleted = self.store.delete_stream(stream::iter(keys).boxed());
        let failures =
            deleted.filter(|outcome| std::future::ready(!matches!(outcome, Err(Error::NotFound { .. }))));
        self.wait(failures.try_for_each(|_| std::future::ready(Ok(()))))
    }

    /// Every object under `folder`, with its size.
    pub(crate) fn list(&self, folder: &str) -> Result<HashMap<String, u64>> {
        let listed = self.store.list(Some(&Path::from(folder)));
        self.wait(listed.map_ok(|object| (object.location.into(), object.size)).try_collect())
    }

    fn wait<T: Send + 'static>(
        &self,
        request: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Result<T> {
        let (sender, answer) = mpsc::sync_channel(1);
        if let Some(runtime) = &self.runtime {
            runtime.spawn(async move { sender.send(request.await.map_err(|error| explain(&error))).is_ok() });
        }
        answer
            .recv()
            .map_err(|_| FailureKind::Unavailable.because("a request to the bucket was cut short"))?
    }
}

impl Drop for Objects {
    fn drop(&mut self) {
        // An ordinary drop would panic on another runtime's thread.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

/// Users see this, and the body of an S3 error may repeat the request's credentials. So it is left out.
fn explain(error: &Error) -> Failure {
    match error {
        Error::NotFound { .. } => FailureKind::NotFound.because("the bucket has no such object"),
        Error::PermissionDenied { .. } | Error::Unauthenticated { .. } => {
            FailureKind::Unavailable.because("the bucket refuses the service's credentials")
        }
        _ => {
            let innermost = std::iter::successors(error.source(), |&cause| cause.source()).last();
            let cause = innermost.map_or_else(|| error.to_string(), ToString::to_string);
            let cause = cause.split(['<', '{', '\n']).next().unwrap_or_default().trim_end_matches([':', ' ']);
            FailureKind::Unavailable.because(format!("the bucket does not answer: {cause:.200}"))
        }
    }
}
