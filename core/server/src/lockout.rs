//! The way out for a site whose only super-admin cannot log in.
//!
//! It appoints nobody. That still takes the site key's order, so neither the operator nor the
//! site-key admin can do it alone.

use strongroom_audit_protocol::Event;
use strongroom_common::{AccountName, Result};
use strongroom_daemon::ServiceFolder;

use crate::config::Settings;
use crate::registry::{Registry, outbox, sessions};
use crate::{actions, differences};

/// Deactivates `name`, who must be the only super-admin, and ends their sessions. The service must be stopped.
pub fn deactivate_only_super_admin(folder: &ServiceFolder, name: &AccountName) -> Result<()> {
    let _claim = folder.claim()?;
    let (site, identity) = folder.certified_identity(&Settings::load(&folder.config())?.issuer)?;
    let registry = Registry::open(folder.database(), site.id())?;
    registry.write(|db| {
        let amendment = registry.directory().vacate(name)?;
        registry.amend(db, &amendment)?;
        let events = [
            vec![Event::now(actions::DEACTIVATE_SUPER_ADMIN).on(name)],
            differences::of_all(db, &amendment)?,
            sessions::end_all_of(db, name)?,
        ]
        .concat();
        outbox::append(db, &site, &identity.signing, &events)
    })
}
