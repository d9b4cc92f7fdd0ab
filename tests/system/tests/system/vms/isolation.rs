//! What a guest's root can reach.

use std::fs;

use strongroom_system_tests::{Process, Trial, trial_with_vms};

use super::{Guest, OWNER, hosts_processes, mounted};

#[test]
fn a_guests_root_reaches_nothing_but_its_own_drives() {
    let trial = trial_with_vms!();
    for vault in ["open", "other"] {
        trial.run(OWNER, &format!("strongroom vault create {vault}")).succeeds();
    }
    let (guest, neighbour) = (
        Guest::started(&trial, "one", &["open", "home --read-only"]),
        Guest::started(&trial, "two", &["other"]),
    );
    neighbour.sh("echo neighbours > /vaults/other/secret");
    assert_eq!(guest.as_root("id -u").succeeds(), "0\n");

    it_has_no_network(guest);
    its_share_has_only_its_drives(guest);
    no_link_leads_out(&trial, guest);
    its_processes_are_unprivileged_and_apart(&trial);
    it_is_bounded(guest);
    assert_eq!(neighbour.sh("cat /vaults/other/secret"), "neighbours");
}

fn it_has_no_network(guest: Guest) {
    assert_eq!(guest.as_root("busybox ip -o link | cut -d: -f2").succeeds().trim(), "lo");
    let devices = guest
        .as_root("cat /sys/bus/pci/devices/*/class; ls /dev/vsock /dev/kvm /lib/modules 2>/dev/null || true")
        .succeeds();
    assert!(devices.lines().all(|class| class.starts_with("0x") && !class.starts_with("0x02")), "{devices}");
    guest
        .as_root("python3 -c \"import socket; socket.create_connection(('192.0.2.1', 80))\"")
        .fails(1, "Network is unreachable");
}

/// `/run/host` is all that the host shares with a seat.
fn its_share_has_only_its_drives(guest: Guest) {
    let found = guest
        .as_root(
            "cd /run/host; echo * home/* vaults/*; ls /sys/bus/virtio/drivers/virtiofs | grep -c ^virtio",
        )
        .succeeds();
    assert_eq!(found, "home mirror vaults home/researcher1 vaults/home vaults/open\n1\n");
    for attempt in ["touch /run/host/bare", "mkdir /vaults/bare", "touch /vaults/home/new"] {
        let as_user = format!("setpriv --reuid 1000 --regid 1000 --clear-groups {attempt}");
        guest.as_root(&as_user).fails(1, "Read-only file system");
    }
    guest.as_root("dd if=/dev/zero of=/dev/vda count=1 conv=fsync").fails(1, "not permitted");
}

fn no_link_leads_out(trial: &Trial, guest: Guest) {
    let secret = trial.scratch("host").join("secret");
    fs::write(&secret, "the host's").unwrap();
    let folder = mounted(trial, "open");
    std::os::unix::fs::symlink(&secret, folder.join("absolute")).unwrap();
    std::os::unix::fs::symlink("../../../../../../../../usr/bin/qemu-system-x86_64", folder.join("climbing"))
        .unwrap();
    fs::File::open(&folder).unwrap().sync_all().unwrap();
    guest.sh("until [ -L /vaults/open/climbing ]; do sleep 0.2; done");
    for link in ["absolute", "climbing"] {
        guest.as_root(&format!("cat /vaults/open/{link}")).fails(1, "No such file");
    }
}

fn its_processes_are_unprivileged_and_apart(trial: &Trial) {
    let (qemus, virtiofsds) = (hosts_processes(trial, "qemu-system"), hosts_processes(trial, "virtiofsd"));
    assert_eq!((qemus.len(), virtiofsds.len()), (2, 2));
    let all = [qemus.clone(), virtiofsds, vec![Process::with_id(std::process::id())]].concat();
    for kind in ["net", "mnt", "pid", "ipc", "user"] {
        let of = |process: &Process| fs::read_link(format!("/proc/{}/ns/{kind}", process.id())).unwrap();
        assert_eq!(all.iter().map(of).collect::<std::collections::BTreeSet<_>>().len(), all.len(), "{kind}");
    }
    for process in &all[..4] {
        let status = String::from_utf8(process.proc_file("status")).unwrap();
        assert!(
            !status.contains("Uid:\t0\t")
                && status.contains("NoNewPrivs:\t1")
                && status.contains("Seccomp:\t2"),
            "{status}"
        );
    }
    assert!(String::from_utf8(qemus[0].proc_file("status")).unwrap().contains("CapEff:\t0000000000000000"));
}

fn it_is_bounded(guest: Guest) {
    let amounts = guest.sh("nproc; awk '/MemTotal/ { print $2 }' /proc/meminfo");
    let (cpus, kib) = amounts.split_once('\n').unwrap();
    assert!(cpus == "1" && kib.parse::<u64>().unwrap() < 1 << 20, "{amounts}");
    guest.as_root("fallocate -l 2G /big").fails(1, "No space left");

    let log = || fs::metadata(guest.trial.path("log/strongroom-vmd.log")).unwrap().len();
    let before = log();
    guest.as_root("yes noise | head -c 200000 > /dev/ttyS0").succeeds();
    assert_eq!(log(), before);
}
