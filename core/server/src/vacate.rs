//! `strongroomd vacate`: the way out for a site whose only super-admin cannot log in.
//!
//! It appoints nobody. That still takes the site key's order, so neither the operator nor the
//! site-key admin can do it alone.

use strongroom_audit_protocol::Event;
use strongroom_common::process::say;
use strongroom_common::{AccountName, Result};
use strongroom_daemon::ServiceFolder;

use crate::config::Settings;
use crate::registry::{Registry, outbox, sessions};
use crate::{actions, differences};

pub(crate) fn vacate(folder: &ServiceFolder, name: &AccountName) -> Result<()> {
    let _claim = folder.claim()?;
    let (site, identity) = folder.certified_identity(&Settings::load(&folder.config())?.issuer)?;
    let registry = Registry::open(folder.database(), site.id())?;
    registry.write(|db| {
        let amendment = registry.directory().vacate(name)?;
        registry.amend(db, &amendment)?;
        sessions::end_all_of(db, name)?;
        let events =
            [vec![Event::now(actions::VACATE).on(name)], differences::of_all(db, &amendment)?].concat();
        outbox::append(db, &site, &identity.signing, &events)
    })?;
    say(format_args!("Deactivated {name}, and recorded that. Start the service again."))?;
    say(
        "Next, the site-key admin appoints someone else with `strongroom-ceremony site order first-super-admin`.",
    )
}
