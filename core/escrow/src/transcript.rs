//! The printable record of one order's ceremony. It holds no secret.

use std::fmt;
use std::ops::Deref;

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, FailureKind, Result, Timestamp, text};
use strongroom_keys::{Order, Service, Signed, Site, Statement};

use crate::wording;

const DIVIDER: &str = "\n----- The main service's signature of the above -----\n";
const LINE_CHARACTERS: usize = 100;

/// How far an order has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Stage {
    /// A super-admin has asked for it.
    Requested,
    /// It is signed and executed, and members may release their shares.
    Executed,
    /// The key has been sealed to its receiver.
    Delivered,
    /// It has taken effect.
    Completed,
    /// A super-admin has stopped it.
    Cancelled,
    /// Its time ran out first.
    Expired,
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// One thing that someone did.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    /// When.
    pub time: Timestamp,
    /// Who.
    pub actor: AccountName,
    /// What, in words that follow their name.
    pub did: String,
}

/// Signed by the main service.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Transcript {
    /// The order.
    pub order: Order,
    /// The site key's signature of it, once it has been executed.
    pub signed: Option<Signed<Order>>,
    /// How far it has come.
    pub stage: Stage,
    /// What was done, in order.
    pub steps: Vec<Step>,
    /// The text that is printed. It is signed too, so that a later release's wording cannot break it.
    pub text: String,
}

impl Statement for Transcript {
    const KIND: &'static str = "transcript";
    const VERSION: u32 = 1;
}

impl Transcript {
    /// The transcript as of now.
    pub fn new(
        site: &Site,
        order: Order,
        signed: Option<Signed<Order>>,
        stage: Stage,
        steps: Vec<Step>,
    ) -> Self {
        let mut lines = vec![
            format!("Strongroom ceremony at \"{}\", {}", site.certificate().name, site.id()),
            format!("Order {}: {stage}, as of {}", order.id, Timestamp::now()),
            String::new(),
        ];
        lines.extend(wording::order(&order));
        lines.push(String::new());
        lines.extend(steps.iter().map(|Step { time, actor, did }| format!("{time}  {actor} {did}")));
        let text = lines.iter().map(|line| format!("{}\n", text::inert(line))).collect();
        Self { order, signed, stage, steps, text }
    }

    /// The text, and under it the signature in lines that fit a page.
    pub fn print(signed: &Signed<Self>, site: &Site) -> Result<String> {
        let (transcript, json) = (Self::verify(signed, site)?, signed.to_json());
        let lines = json.as_bytes().chunks(LINE_CHARACTERS).map(|line| String::from_utf8_lossy(line) + "\n");
        Ok(transcript.text + DIVIDER + &lines.collect::<String>())
    }

    /// Checks what [`Transcript::print`] made: both signatures, and that the text is the one signed.
    pub fn read(printed: &str, site: &Site) -> Result<Self> {
        let printed = printed.replace("\r\n", "\n");
        let (text, json) = printed
            .rsplit_once(DIVIDER)
            .ok_or_else(|| FailureKind::Invalid.because("it is not a transcript"))?;
        let transcript = Self::verify(&Signed::from_json(json.replace('\n', "").as_bytes())?, site)?;
        if transcript.text != text {
            return Err(FailureKind::Integrity.because("its text is not the one that was signed"));
        }
        Ok(transcript)
    }

    fn verify(signed: &Signed<Self>, site: &Site) -> Result<Self> {
        let transcript = signed.verify(site.id(), &site.service(Service::Main).signing_key)?.into_inner();
        let ordered = transcript.signed.as_ref().map(|order| site.verify_past_order(order)).transpose()?;
        let has_run = matches!(transcript.stage, Stage::Executed | Stage::Delivered | Stage::Completed);
        if ordered.map_or(has_run, |ordered| *ordered != transcript.order) {
            return Err(FailureKind::Integrity
                .because("the transcript is not of an order that the site key has signed"));
        }
        if transcript.text.chars().any(|c| c != '\n' && text::is_active(c)) {
            return Err(FailureKind::Integrity.because("the transcript's text has control characters"));
        }
        Ok(transcript)
    }
}

/// A transcript whose signatures lead to the pinned issuer. Only [`CertifiedTranscript::verify`] makes one.
pub struct CertifiedTranscript {
    transcript: Transcript,
    signed: Signed<Transcript>,
    site: Site,
}

impl CertifiedTranscript {
    /// Checks the main service's signature, and the site key's of the order.
    pub fn verify(signed: Signed<Transcript>, site: Site) -> Result<Self> {
        Ok(Self { transcript: Transcript::verify(&signed, &site)?, signed, site })
    }

    /// The envelope that it came in, for [`Transcript::print`].
    pub fn envelope(&self) -> &Signed<Transcript> {
        &self.signed
    }

    /// The site that it was checked against.
    pub fn site(&self) -> &Site {
        &self.site
    }
}

impl Deref for CertifiedTranscript {
    type Target = Transcript;

    fn deref(&self) -> &Transcript {
        &self.transcript
    }
}
