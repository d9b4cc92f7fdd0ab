//! A group stays mounted for longer than a login lasts.

use strongroom_system_tests::{save, trial, wait_until};

use super::{Lab, OWNER, READER, WRITER, await_contents};
use crate::totp::{Authenticator, age_sessions, unattended};

#[test]
fn mounts_with_a_second_factor_outlive_a_departure_and_a_command_after_thirteen_hours() {
    let crew = Lab::of(trial!("oathtool", "sqlite3"));
    crew.unmount("").succeeds();
    let [owner, writer] = [OWNER, WRITER].map(|account| {
        Authenticator::enroll(&crew, account);
        crew.open(account)
    });
    age_sessions(&crew, 13);
    unattended(&crew, WRITER, "strongroom snapshot list crew").succeeds();
    crew.group(READER, "leave crew").succeeds();
    wait_until("the owner's mount to remove them", || {
        crew.read("home/researcher1/mount.log").contains("is now off the member list")
    });
    save(&writer.join("one"), b"still").and_then(|()| save(&owner.join("other"), b"here")).unwrap();
    await_contents(&owner.join("one"), b"still");
    await_contents(&writer.join("other"), b"here");
}
