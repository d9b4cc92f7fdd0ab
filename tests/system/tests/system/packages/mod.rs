//! The packages, on a clean Debian system under systemd. One test, since making them takes a while.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use strongroom_common::Timestamp;
use strongroom_keys::TotpSecret;
use strongroom_system_tests::{Container, Run, checkout, needs, program};

const PACKAGES: [(&str, &str); 4] = [
    ("client", "strongroom strongroom-admin"),
    ("server", "strongroomd"),
    ("ceremony", "strongroom-ceremony"),
    ("audit", "strongroom-auditd strongroom-audit"),
];
/// Each app's package, program and name in the menu.
const LAUNCHERS: [(&str, &str, &str); 3] = [
    ("client", "strongroom", "Strongroom"),
    ("client", "strongroom-admin", "Strongroom Administration"),
    ("ceremony", "strongroom-ceremony", "Strongroom Ceremonies"),
];
const ALL: &str = "strongroom-client strongroom-server strongroom-ceremony strongroom-audit";
const DAEMONS: &str = "strongroomd.service strongroom-auditd.service";
const HASH_STORED_FILES: &str =
    "find /var/lib/strongroom* /home/ada/.config -type f | sort | xargs sha256sum";
const PATIENCE: Duration = Duration::from_mins(10);

#[test]
fn the_packages_make_a_site_whose_users_are_kept_apart_and_whose_data_outlives_them() {
    needs!("systemd-nspawn", "dh", "rpmbuild", "lintian", "desktop-file-validate");
    let Some(system) = Container::boot() else { return };
    make_and_lint(&system.given());
    install_each_alone(&system);
    system.run("root", "dpkg --install /given/*.deb; /given/found-site.sh").succeeds();
    check_the_units(&system);
    check_the_vm_host(&system);
    check_the_menu_actions(&system);
    use_a_vault(&system);
    find_that_in_the_log(&system);
    check_the_polkit_rule(&system);
    upgrade_and_remove(&system);
}

fn make_and_lint(given: &Path) {
    let client = program("strongroom");
    let mut make = Command::new(checkout().join("packaging/build/packages.py"));
    make.arg(Path::new(client.get_program()).parent().unwrap()).arg(given).env("CARGO", env!("CARGO"));
    make.envs([
        ("DPKG_DEB_COMPRESSOR_TYPE", "gzip"),
        ("DPKG_DEB_COMPRESSOR_LEVEL", "1"),
        ("CARGO_NET_OFFLINE", "true"),
    ]);
    make.start().finish_within(PATIENCE).succeeds();
    let mut lint = Command::new("sh");
    lint.args(["-c", "lintian --fail-on error *.deb"])
        .current_dir(given)
        .start()
        .finish_within(PATIENCE)
        .succeeds();
    // The package `pinentry` asks only on a terminal, which the menu's actions do not have.
    let mut recommended = Command::new("sh");
    recommended
        .args(["-c", "rpm --dbpath \"$PWD/rpmdb\" --query --recommends --package strongroom-client-*.rpm"]);
    assert!(recommended.current_dir(given).outcome().succeeds().lines().any(|name| name == "pinentry-gui"));
    for (part, app, _) in LAUNCHERS {
        let entry = checkout().join(format!("packaging/files/{app}.desktop"));
        assert_eq!(Command::new("desktop-file-validate").arg(entry).outcome().succeeds(), "");
        for query in [
            format!("dpkg-deb --field strongroom-{part}_*.deb Recommends"),
            format!("rpm --dbpath \"$PWD/rpmdb\" --query --recommends --package strongroom-{part}-*.rpm"),
        ] {
            let names = Command::new("sh").args(["-c", &query]).current_dir(given).outcome().succeeds();
            assert!(names.contains("xdg-utils"), "{query}: {names}");
        }
    }
    // The container has no QEMU, so this one is kept apart from the others.
    let mut set_apart = Command::new("sh");
    set_apart
        .args(["-c", "mkdir vm-host && mv strongroom-vm-host* vm-host"])
        .current_dir(given)
        .outcome()
        .succeeds();
    for script in ["found-site.sh", "pinentry.sh"] {
        fs::copy(checkout().join("tests/system/tests/system/packages").join(script), given.join(script))
            .unwrap();
    }
}

fn install_each_alone(system: &Container) {
    for (part, programs) in PACKAGES {
        let launchers = check_of_launchers(part);
        let works = format!(
            "for program in {programs}; do
                 $program --version
                 man $program | grep OPTIONS
                 source /usr/share/bash-completion/completions/$program; complete -p $program
             done{launchers}"
        );
        let name = format!("strongroom-{part}");
        system
            .run("root", &format!("dpkg --install /given/{name}_*.deb; {works}; dpkg --purge {name}"))
            .succeeds();
        // Debian's rpm knows nothing of what dpkg has installed.
        system
            .run("root", &format!("rpm --install --nodeps /given/{name}-*.rpm; {works}; rpm --erase {name}"))
            .succeeds();
        assert_eq!(system.run("root", "find /usr/bin -name 'strongroom*'").succeeds(), "");
    }
}

/// More lines for a script, which fail unless the package's apps are in the menu, with their icons.
fn check_of_launchers(package: &str) -> String {
    let own = LAUNCHERS.into_iter().filter(|(part, ..)| *part == package);
    let checks = own.map(|(_, app, name)| {
        format!(
            "
             for line in 'Name={name}' 'Exec={app} app' 'Icon={app}'; do
                 grep --line-regexp \"$line\" /usr/share/applications/{app}.desktop
             done
             grep '<svg' /usr/share/icons/hicolor/scalable/apps/{app}.svg
             {app} app --help"
        )
    });
    Vec::from_iter(checks).concat()
}

fn check_the_menu_actions(system: &Container) {
    let commands = system.run("ada", "sed -n 's/^Exec=//p' /usr/share/applications/strongroom.desktop");
    assert_eq!(commands.succeeds(), "strongroom app\nstrongroom open\nstrongroom --pinentry lock\n");
}

fn check_the_units(system: &Container) {
    let verify =
        format!("systemd-analyze verify {DAEMONS} /usr/lib/systemd/user/strongroom-mount@.service 2>&1");
    assert_eq!(system.run("root", &verify).succeeds(), "");
    for (daemon, user, port) in
        [("strongroomd", "strongroom", 8743), ("strongroom-auditd", "strongroom-audit", 8744)]
    {
        // It fails above the threshold, which is in tenths.
        let script = format!(
            "systemd-analyze security --offline=true --threshold=24 /lib/systemd/system/{daemon}.service
             [ $(stat --format %U /proc/$(systemctl show --value --property MainPID {daemon})) = {user} ]
             curl --silent --fail http://127.0.0.1:{port}/metrics | grep strongroom_disk_free_bytes"
        );
        system.run("root", &script).succeeds();
    }
}

fn check_the_vm_host(system: &Container) {
    let install = "dpkg --install --force-depends /given/vm-host/*.deb
         man strongroom-vmd | grep OPTIONS
         id --groups --name strongroom-vm | grep --word-regexp kvm
         systemd-analyze security --offline=true --threshold=40 /lib/systemd/system/strongroom-vmd.service";
    system.run("root", install).succeeds();
    assert_eq!(system.run("root", "systemd-analyze verify strongroom-vmd.service 2>&1").succeeds(), "");
    // It names all that it lacks, and neither of Strongroom's own programs is among that.
    let serve = system.run("root", "sudo -u strongroom-vm strongroom-vmd serve /var/lib/strongroom-vm");
    assert!(
        !serve.stderr.contains("strongroom-agent") && !serve.stderr.contains("strongroom ("),
        "{}",
        serve.stderr
    );
    serve.fails(1, "this host lacks qemu-system-x86_64");
    system.run("root", "dpkg --purge strongroom-vm-host; [ -d /var/lib/strongroom-vm ]").succeeds();
}

fn use_a_vault(system: &Container) {
    let work = "strongroom doctor; mkdir vault; strongroom mount home vault; seq 2000000 >vault/counts; strongroom unmount vault";
    system.run("ada", work).succeeds();
    for (user, place) in [
        ("ada", "strongroom/store"),
        ("ada", "strongroom-audit/audit.db"),
        ("strongroom", "strongroom-audit/audit.db"),
        ("strongroom-audit", "strongroom/store"),
    ] {
        system
            .run("root", &format!("ls /var/lib/{place}; sudo -u {user} ls /var/lib/{place}"))
            .fails(2, "Permission denied");
    }
    for line in ["packs move /var/lib/strongroom", "backup /var/lib/strongroom /srv/backups"] {
        system.run("root", &format!("strongroomd {line}")).fails(2, "belongs to another user");
    }
    system.run("root", "loginctl enable-linger ada; systemctl start user@$(id -u ada)").succeeds();
    let by_the_unit = "export XDG_RUNTIME_DIR=/run/user/$UID
         systemctl --user set-environment STRONGROOM_PINENTRY=/given/pinentry.sh
         systemctl --user start strongroom-mount@home
         seq 2000000 | cmp - Vaults/home/counts
         echo kept >Vaults/home/unsaved
         systemctl --user stop strongroom-mount@home
         [ $(systemctl --user show --value --property Result strongroom-mount@home) = success ]
         [ -z \"$(ls Vaults/home)\" ]";
    system.run("ada", by_the_unit).succeeds();
}

fn find_that_in_the_log(system: &Container) {
    let key = "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ";
    let code = TotpSecret::from_secret_text(key.as_bytes()).code_at(Timestamp::now()).unwrap();
    let enrol = format!(
        "strongroom-audit enroll iris --site /srv/post/site.json --issuer $(cat /srv/post/issuer) \
             --invitation-file /srv/post/invitation --totp-key-file <(echo {key}) --code-file <(echo {})",
        code.as_str()
    );
    system.run("root", "cp /home/kim/issuer.key.pub /srv/post/issuer; chown iris /srv/post/*").succeeds();
    system.run("iris", &enrol).succeeds();
    let found = system.run("iris", "strongroom-audit query --actor ada --action file.create").succeeds();
    assert!(found.contains("/counts") && found.contains("/unsaved"), "{found}");
}

/// pcscd is not installed, so its actions are declared here, as closed to all.
fn check_the_polkit_rule(system: &Container) {
    let action = "org.debian.pcsc-lite.access_card";
    let declare = format!(
        "echo '<policyconfig><action id=\"{action}\"><defaults><allow_any>no</allow_any></defaults></action></policyconfig>' \
             >/usr/share/polkit-1/actions/pcsc.policy
         usermod --append --groups strongroom-token kim
         systemctl restart polkit"
    );
    system.run("root", &declare).succeeds();
    let ask = format!("pkcheck --action-id {action} --process $$; :");
    system.run("kim", &ask).succeeds();
    system.run("ada", &ask).fails(1, "Not authorized");
}

fn upgrade_and_remove(system: &Container) {
    let processes =
        || system.run("root", &format!("systemctl show --value --property MainPID {DAEMONS}")).succeeds();
    let before = processes();
    system
        .run(
            "root",
            &format!(
                "dpkg --install /given/*.deb; for unit in {DAEMONS}; do systemctl is-active $unit; done"
            ),
        )
        .succeeds();
    assert!(processes().split_whitespace().all(|new| before.split_whitespace().all(|old| old != new)));

    system.run("root", &format!("dpkg --remove {ALL}")).succeeds();
    assert!(processes().split_whitespace().all(|id| id == "0"));
    let stored = system.run("root", HASH_STORED_FILES).succeeds();
    assert!(
        ["main.key", "audit.db", "identity.age", "keyring.json"].iter().all(|name| stored.contains(name))
    );
    system
        .run("root", &format!("dpkg --purge {ALL}; rpm --install --nodeps /given/*.rpm; rpm --erase {ALL}"))
        .succeeds();
    assert_eq!(system.run("root", HASH_STORED_FILES).succeeds(), stored);

    system.run("root", &format!("dpkg --install /given/*.deb; systemctl start {DAEMONS}")).succeeds();
    let read = "strongroom mount home vault; cat vault/unsaved; strongroom unmount vault";
    assert!(system.run("ada", read).succeeds().contains("kept"));
    system
        .run("root", "sudo -u strongroom-audit strongroom-auditd verify /var/lib/strongroom-audit")
        .succeeds();
}
