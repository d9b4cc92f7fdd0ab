//! Which records an auditor wants, and how that is typed in a link or on a command line.

use serde::{Deserialize, Serialize};
use strongroom_common::{
    AccountName, Context, FailureKind, FullVaultName, ProjectName, Result, Timestamp, VaultId,
};

use crate::{Action, Origin, Outcome, when};

const MAX_TEXT_BYTES: usize = 8 << 10;

/// The records that meet every condition given.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    /// Done by this account.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actor: Option<AccountName>,
    /// This action, or any whose name continues it after a dot.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub action: Option<Action>,
    /// With this outcome.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub outcome: Option<Outcome>,
    /// At or after this time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub since: Option<Timestamp>,
    /// Before this time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<Timestamp>,
    /// Reported by this sender.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sender: Option<Origin>,
    /// Done to this object. Here and in `about`, eight digits or more of an order's id stand for it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub object: Option<String>,
    /// In this vault.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vault: Option<VaultId>,
    /// Done to the file with this inode number.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<u64>,
    /// At or below this path, as the record's path or as its detail `to`. A bare name is also found in any folder.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    /// About this project, or in a vault while that had its tag.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub project: Option<ProjectName>,
    /// Done by this account, or to this object, or under this order.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub about: Option<String>,
    /// The one record with this number.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seq: Option<u64>,
    /// Like `path`, but in any letter case, with `*` and `?`, anywhere in a path unless it starts with a slash, and through renames.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub named: Option<String>,
    /// Done to the file with this inode number in `vault`, or to whatever had its names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lineage: Option<u64>,
    /// Numbered no higher than this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upto: Option<u64>,
}

impl Filter {
    /// The names of its conditions.
    pub const KEYS: [&str; 16] = [
        "actor", "action", "outcome", "since", "until", "sender", "object", "vault", "file", "path",
        "project", "about", "seq", "named", "lineage", "upto",
    ];

    /// Reads conditions as they are typed. An empty one is none.
    pub fn from_pairs<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> Result<Self> {
        let mut filter = Self::default();
        for (key, typed) in pairs.into_iter().filter(|(_, typed)| !typed.is_empty()) {
            let before = filter.to_pairs().len();
            filter.set(key, typed).context(|| format!("cannot use {key:.30}"))?;
            if filter.to_pairs().len() == before {
                return Err(FailureKind::Invalid.because(format!(
                    "cannot use {key}: a condition is given once, and a vault's name counts as the object"
                )));
            }
        }
        filter.check().map(|()| filter)
    }

    fn set(&mut self, key: &str, typed: &str) -> Result<()> {
        let word = typed.trim();
        let number = || word.parse().map_err(|_| FailureKind::Invalid.because("it is a whole number"));
        match key {
            "actor" => self.actor = Some(word.parse()?),
            "action" => self.action = Some(word.to_lowercase().parse()?),
            "outcome" => self.outcome = Some(word.to_lowercase().parse()?),
            "since" => self.since = Some(when::since(word)?),
            "until" => self.until = Some(when::until(word)?),
            "sender" => self.sender = Some(word.parse()?),
            "object" => self.object = Some(typed.to_owned()),
            "vault" if word.contains('/') => self.object = Some(word.parse::<FullVaultName>()?.to_string()),
            "vault" => {
                self.vault = Some(
                    word.parse()
                        .map_err(|_| FailureKind::Invalid.because("give OWNER/NAME, or the vault's id"))?,
                )
            }
            "file" => self.file = Some(number()?),
            "path" => self.path = Some(typed.to_owned()),
            "project" => self.project = Some(word.parse()?),
            "about" => self.about = Some(word.to_owned()),
            "named" => self.named = Some(typed.to_owned()),
            "lineage" => self.lineage = Some(number()?),
            "upto" => self.upto = Some(number()?),
            "seq" => self.seq = Some(number()?),
            _ => {
                return Err(
                    FailureKind::Invalid.because(format!("the conditions are {}", Self::KEYS.join(", ")))
                );
            }
        }
        Ok(())
    }

    /// Refuses one that is too large, or that nothing could meet.
    pub fn check(&self) -> Result<()> {
        if [&self.object, &self.path, &self.about, &self.named]
            .into_iter()
            .flatten()
            .any(|text| !(1..=MAX_TEXT_BYTES).contains(&text.len()))
        {
            return Err(FailureKind::Invalid.because(format!("a condition has 1 to {MAX_TEXT_BYTES} bytes")));
        }
        if self.lineage.is_some() && (self.vault.is_none() || self.named.is_some()) {
            return Err(FailureKind::Invalid.because("a lineage takes its vault's id, and no name"));
        }
        match self.since.zip(self.until) {
            Some((since, until)) if since >= until => Err(FailureKind::Usage
                .because(format!("the period's start, {since}, is not before its end, {until}"))),
            _ => Ok(()),
        }
    }

    /// Its conditions, as [`Filter::from_pairs`] reads them.
    pub fn to_pairs(&self) -> Vec<(&'static str, String)> {
        let json = serde_json::to_value(self).expect("its keys are text");
        let pair = |key| match &json[key] {
            serde_json::Value::Null => None,
            serde_json::Value::String(text) => Some((key, text.clone())),
            number => Some((key, number.to_string())),
        };
        Self::KEYS.into_iter().filter_map(pair).collect()
    }
}

#[test]
fn no_condition_is_dropped_or_overwritten() {
    assert!(Filter::from_pairs([("actor", "ada"), ("about", ""), ("vault", "ada/home")]).is_ok());
    for (first, second, words) in [
        (("actor", "ada"), ("actor", "bob"), "cannot use actor: a condition is given once"),
        (("object", "bob"), ("vault", "ada/home"), "cannot use vault: a condition is given once"),
        (("actor", "ada"), ("about", " "), "a condition has 1 to"),
    ] {
        let refusal = Filter::from_pairs([first, second]).unwrap_err();
        assert!(refusal.to_string().contains(words), "{second:?}: {refusal}");
    }
}
