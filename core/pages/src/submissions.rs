//! Makes a form that is sent twice, by a double click or a reload, take effect once.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::http::response::Parts;
use axum::response::Response;
use futures_util::FutureExt;
use lru::LruCache;
use parking_lot::Mutex;
use strongroom_common::{FailureKind, Hash, Result};
use zeroize::Zeroizing;

use crate::Fields;

/// Each showing of a form has its own value in this field.
pub(crate) const ID_FIELD: &str = "form-id";
/// How long a second sending gets the first one's answer, which may hold a secret.
const ANSWER_LIFE: Duration = Duration::from_secs(10);
const MAX_REMEMBERED: NonZeroUsize = NonZeroUsize::new(10_000).expect("it is not zero");

#[derive(Default)]
enum Memory {
    #[default]
    Nothing,
    Answer(Instant, Parts, Zeroizing<Vec<u8>>),
    Done,
}

/// The forms that were sent lately.
pub struct Submissions(Mutex<LruCache<Hash, Arc<Mutex<Memory>>>>);

impl Default for Submissions {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_REMEMBERED)))
    }
}

impl Submissions {
    /// Runs `act`, unless `sender` has sent just this form before. Then it gives the same answer, or says that it is done.
    pub fn once(
        &self,
        sender: &str,
        sent: &Fields,
        act: impl FnOnce() -> Result<Response>,
    ) -> Result<Response> {
        if !sent.has(ID_FIELD) {
            return act();
        }
        let parts = sent.pairs().flat_map(|(key, value)| [key, value]).chain([sender]);
        let key = parts.fold(Hash::ZERO, |so_far, part| {
            Hash::of(&[*so_far.as_bytes(), *Hash::of(part.as_bytes()).as_bytes()].concat())
        });
        self.forget_old_answers();
        let slot = self.0.lock().get_or_insert(key, Arc::default).clone();
        // The second click waits here for the first.
        let mut memory = slot.lock();
        match &*memory {
            Memory::Answer(_, parts, body) => Ok(Response::from_parts(parts.clone(), body.to_vec().into())),
            Memory::Done => Err(FailureKind::Conflict
                .because("that form had been sent already, so it was not carried out a second time")),
            Memory::Nothing => {
                let (parts, body) = act()?.into_parts();
                let body = axum::body::to_bytes(body, usize::MAX).now_or_never().and_then(Result::ok);
                let body =
                    body.ok_or_else(|| FailureKind::Failed.because("a form's answer cannot be a stream"))?;
                *memory = Memory::Answer(Instant::now(), parts.clone(), body.to_vec().into());
                Ok(Response::from_parts(parts, body.into()))
            }
        }
    }

    /// Forgets them all. Their hashes cover what was typed, which may have been a passphrase.
    pub fn clear(&self) {
        self.0.lock().clear();
    }

    /// A form that was refused may be tried again from then on.
    fn forget_old_answers(&self) {
        for mut memory in self.0.lock().iter().filter_map(|(_, slot)| slot.try_lock()) {
            if let Memory::Answer(when, parts, _) = &*memory
                && when.elapsed() > ANSWER_LIFE
            {
                *memory = if parts.status.as_u16() < 400 { Memory::Done } else { Memory::Nothing };
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU16, Ordering};

    use axum::http::StatusCode;
    use axum::response::IntoResponse;
    use strongroom_test_assertions::assert_fails_with;

    use super::*;

    fn send(all: &Submissions, sender: &str, form: &str, next: &AtomicU16) -> Result<u16> {
        let act = || Ok(StatusCode::from_u16(next.fetch_add(1, Ordering::SeqCst)).unwrap().into_response());
        all.once(sender, &Fields::parse(form.as_bytes())?, act).map(|answer| answer.status().as_u16())
    }

    #[test]
    fn only_the_same_form_from_the_same_sender_gets_the_first_answer() {
        let (all, next) = (Submissions::default(), AtomicU16::new(200));
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| assert_eq!(send(&all, "ada", "form-id=1&code=5", &next), Ok(200)));
            }
        });
        let others =
            [("eve", "form-id=1&code=5"), ("ada", "form-id=1&code=6"), ("ada", "code=5"), ("ada", "code=5")];
        assert_eq!(
            others.map(|(sender, form)| send(&all, sender, form, &next).unwrap()),
            [201, 202, 203, 204]
        );
    }

    #[test]
    fn later_a_form_that_succeeded_is_refused_and_one_that_failed_runs_again() {
        let (all, next) = (Submissions::default(), AtomicU16::new(399));
        assert_eq!(
            ["form-id=1", "form-id=2"].map(|form| send(&all, "ada", form, &next).unwrap()),
            [399, 400]
        );
        for (_, slot) in all.0.lock().iter() {
            if let Memory::Answer(when, ..) = &mut *slot.lock() {
                *when -= 2 * ANSWER_LIFE;
            }
        }
        assert_fails_with(send(&all, "ada", "form-id=1", &next), "had been sent already");
        assert_eq!(send(&all, "ada", "form-id=2", &next), Ok(401));
    }
}
