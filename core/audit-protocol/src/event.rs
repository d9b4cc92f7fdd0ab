//! One thing that happened.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use strongroom_common::{
    AccountName, DelegateName, Failure, FailureKind, RandomId, Result, Timestamp, VaultId, text,
};

/// The most that an event takes in its canonical encoding.
pub const MAX_EVENT_BYTES: usize = 32 << 10;
/// A path or a long detail of more than this keeps its two ends.
pub const MAX_LONG_DETAIL_BYTES: usize = 8 << 10;
const MAX_TEXT_BYTES: usize = 1 << 10;
const MAX_ACTION_BYTES: usize = 64;

/// What was done, as dotted lower-case words such as `file.rename`.
///
/// It is open-ended, so that an audit service stores what a newer sender reports.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Action(Cow<'static, str>);

impl Action {
    /// An action named in the program's text.
    pub const fn named(name: &'static str) -> Self {
        assert!(Self::is_valid(name));
        Self(Cow::Borrowed(name))
    }

    /// The action as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    const fn is_valid(name: &str) -> bool {
        let mut rest = name.as_bytes();
        while let [b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-', tail @ ..] = rest {
            rest = tail;
        }
        rest.is_empty() && name.len() <= MAX_ACTION_BYTES && matches!(name.as_bytes(), [b'a'..=b'z', ..])
    }
}

impl FromStr for Action {
    type Err = Failure;

    fn from_str(name: &str) -> Result<Self> {
        name.to_owned().try_into()
    }
}

impl TryFrom<String> for Action {
    type Error = Failure;

    fn try_from(name: String) -> Result<Self> {
        if !Self::is_valid(&name) {
            return Err(
                FailureKind::Invalid.because("an action is lower-case words and dots, like file.open")
            );
        }
        Ok(Self(Cow::Owned(name)))
    }
}

impl Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// How an action ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// It was done.
    Ok,
    /// A rule or a credential check refused it.
    Denied,
    /// It was allowed but could not be done.
    Failed,
}

impl Outcome {
    /// The outcome as text.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Denied => "denied",
            Self::Failed => "failed",
        }
    }
}

impl FromStr for Outcome {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self> {
        let found =
            [Self::Ok, Self::Denied, Self::Failed].into_iter().find(|outcome| outcome.as_str() == text);
        found.ok_or_else(|| FailureKind::Invalid.because("an outcome is ok, denied or failed"))
    }
}

/// One thing that happened, as its sender saw it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Event {
    /// When, by the sender's clock.
    pub time: Timestamp,
    /// Who did it; nobody, if a service acted alone or the caller was unknown.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actor: Option<AccountName>,
    /// What was done.
    pub action: Action,
    /// How it ended.
    pub outcome: Outcome,
    /// What it was done to, by name: an account, `OWNER/VAULT` or an order's id.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub object: Option<String>,
    /// The vault concerned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vault: Option<VaultId>,
    /// The file concerned, by its inode number, which a rename does not change.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<u64>,
    /// The file's path in its vault, written by [`text::from_name_bytes`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    /// Whatever else the action has to tell.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub details: BTreeMap<String, String>,
}

impl Event {
    /// `action`, done now.
    pub fn now(action: Action) -> Self {
        Self {
            time: Timestamp::now(),
            actor: None,
            action,
            outcome: Outcome::Ok,
            object: None,
            vault: None,
            file: None,
            path: None,
            details: BTreeMap::new(),
        }
    }

    /// Names who did it.
    #[must_use]
    pub fn by(self, actor: &AccountName) -> Self {
        Self { actor: Some(actor.clone()), ..self }
    }

    /// Names the delegation under which it was done, or which it is about.
    #[must_use]
    pub fn under(self, delegation: RandomId, delegate: &DelegateName) -> Self {
        self.with("delegation", delegation).with("delegate", delegate)
    }

    /// Whether it names both as [`Event::under`] does.
    pub fn is_under(&self, delegation: RandomId, delegate: &DelegateName) -> bool {
        self.details.get("delegation").is_some_and(|id| *id == delegation.to_string())
            && self.details.get("delegate").is_some_and(|name| name == delegate.as_str())
    }

    /// Names what it was done to.
    #[must_use]
    pub fn on(self, object: impl Display) -> Self {
        Self { object: Some(shortened(object.to_string(), MAX_TEXT_BYTES)), ..self }
    }

    /// Names the vault.
    #[must_use]
    pub fn in_vault(self, vault: VaultId) -> Self {
        Self { vault: Some(vault), ..self }
    }

    /// Gives the file's path. One over 8 KiB keeps its two ends.
    #[must_use]
    pub fn at_path(self, path: &[u8]) -> Self {
        Self { path: Some(shortened(text::from_name_bytes(path), MAX_LONG_DETAIL_BYTES)), ..self }
    }

    /// Adds a second path as a detail.
    #[must_use]
    pub fn with_path(self, key: &str, path: &[u8]) -> Self {
        self.with_long(key, text::from_name_bytes(path))
    }

    /// Adds a detail of up to [`MAX_LONG_DETAIL_BYTES`]. An event has room for three, its path included.
    #[must_use]
    pub fn with_long(mut self, key: &str, value: String) -> Self {
        self.details.insert(key.to_owned(), shortened(value, MAX_LONG_DETAIL_BYTES));
        self
    }

    /// Adds a detail. One over 1 KiB keeps its two ends.
    #[must_use]
    pub fn with(mut self, key: &str, value: impl Display) -> Self {
        self.set(key, value);
        self
    }

    /// [`Event::with`], in place.
    pub fn set(&mut self, key: &str, value: impl Display) {
        self.details.insert(key.to_owned(), shortened(value.to_string(), MAX_TEXT_BYTES));
    }

    /// Marks it as [`Event::ended_by`] does, if `outcome` is a failure.
    #[must_use]
    pub fn ending_in<T>(self, outcome: &Result<T>) -> Self {
        outcome.as_ref().err().into_iter().fold(self, Self::ended_by)
    }

    /// Marks it as denied or failed, with `failure` as its reason.
    #[must_use]
    pub fn ended_by(self, failure: &Failure) -> Self {
        let outcome = match failure.kind() {
            FailureKind::Denied | FailureKind::LoginRequired | FailureKind::CodeRequired => Outcome::Denied,
            _ => Outcome::Failed,
        };
        Self { outcome, ..self }.with("reason", failure)
    }

    /// Appends the one encoding that signatures cover, so that they can be checked from stored rows.
    pub fn encode(&self, out: &mut Vec<u8>) {
        fn field(out: &mut Vec<u8>, value: Option<&[u8]>) {
            out.push(u8::from(value.is_some()));
            if let Some(bytes) = value {
                out.extend((bytes.len() as u64).to_be_bytes());
                out.extend(bytes);
            }
        }
        field(out, Some(&self.time.micros().to_be_bytes()));
        field(out, self.actor.as_ref().map(|actor| actor.as_str().as_bytes()));
        field(out, Some(self.action.as_str().as_bytes()));
        field(out, Some(self.outcome.as_str().as_bytes()));
        field(out, self.object.as_deref().map(str::as_bytes));
        field(out, self.vault.as_ref().map(|vault| &vault.as_bytes()[..]));
        field(out, self.file.map(u64::to_be_bytes).as_ref().map(|file| &file[..]));
        field(out, self.path.as_deref().map(str::as_bytes));
        for (key, value) in &self.details {
            field(out, Some(key.as_bytes()));
            field(out, Some(value.as_bytes()));
        }
        field(out, None);
    }
}

/// A long name must not make its own event too large to store. No path spells the gap's marker.
fn shortened(text: String, limit: usize) -> String {
    const GAP: &str = r"\...";
    if text.len() <= limit {
        return text;
    }
    let half = (limit - GAP.len()) / 2;
    [&text[..text.floor_char_boundary(half)], GAP, &text[text.ceil_char_boundary(text.len() - half)..]]
        .concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(event: &Event) -> Vec<u8> {
        let mut out = Vec::new();
        event.encode(&mut out);
        out
    }

    #[test]
    fn text_moved_between_fields_changes_the_encoding() {
        let event = Event::now(Action::named("file.open"));
        let variants = [
            event.clone(),
            event.clone().on(""),
            event.clone().on("ab"),
            event.clone().at_path(b"ab"),
            event.clone().with("a", "b"),
            event.clone().with("ab", ""),
        ];
        let distinct: std::collections::BTreeSet<_> = variants.iter().map(encoded).collect();
        assert_eq!(distinct.len(), variants.len());
    }

    #[test]
    fn the_deepest_rename_fits_in_an_event_and_keeps_both_ends() {
        let path = [b"/start", "é".repeat(100_000).as_bytes(), b"/end"].concat();
        let event = Event::now(Action::named("file.rename")).at_path(&path).with_path("to", &[0xff; 50_000]);
        assert!(encoded(&event).len() < MAX_EVENT_BYTES);
        let kept = event.path.unwrap();
        assert!(kept.starts_with("/start") && kept.ends_with("/end") && kept.contains(r"\..."));
    }

    #[test]
    fn an_action_with_markup_is_refused() {
        let markup = serde_json::from_str::<Action>(r#""file.<b>""#).unwrap_err().to_string();
        for refusal in [markup, "".parse::<Action>().unwrap_err().to_string()] {
            assert!(refusal.contains("an action is lower-case words"), "{refusal}");
        }
    }
}
