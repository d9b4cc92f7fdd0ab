//! The command lines of QEMU and virtiofsd. Each has no network, sees no other process, and has of the host's files
//! only `/usr` and what is named here.

use std::path::{Path, PathBuf};

use strongroom_channel::agent::{MIRROR, Slot};
use strongroom_common::Result;
use tokio::process::Command;

use super::namespace::Namespace;
use super::{Hardware, Plan, groups};
use crate::tools::{KVM, QEMU};

pub(super) const BOOT: &str = "boot";
pub(super) const SOCKET: &str = "socket";
const SOCKETS: &str = "sockets";

const SANDBOX: &str = "--unshare-all --unshare-user --die-with-parent --new-session --clearenv --cap-drop ALL \
                       --hostname sandbox --ro-bind /usr /usr --symlink usr/lib /lib --symlink usr/lib64 /lib64 --dev /dev";
/// What virtiofsd insists on, over its own user namespace alone. Without SYS_ADMIN it can undo no read-only mount.
const CAPABILITIES: &str = "CHOWN DAC_OVERRIDE FOWNER FSETID MKNOD SETFCAP SETGID SETPCAP SETUID SYS_CHROOT";
/// No device but those that are named later, and a filter of system calls.
const BARE_QEMU: &str = "-machine q35,memory-backend=ram,dump-guest-core=off,sata=off,smbus=off,vmport=off,i8042=off \
                         -nodefaults -no-user-config -nic none -display none -no-reboot \
                         -sandbox on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny";
/// The image and the agent are read-only disks. Standard input is the agent's port, and standard output the console.
const DEVICES: &str = "-kernel /boot/kernel -initrd /boot/initrd \
                       -drive if=virtio,format=raw,readonly=on,file.locking=off,file=/image \
                       -drive if=virtio,format=raw,readonly=on,file.locking=off,file=/agent \
                       -chardev socket,id=agent,fd=0 -device virtio-serial-pci,max_ports=2 \
                       -device virtserialport,chardev=agent,nr=1 \
                       -chardev socket,id=console,fd=1 -serial chardev:console -device virtio-rng-pci";
const KERNEL_OPTIONS: &str = "console=ttyS0 quiet panic=-1";

/// The folder that a slot's virtiofsd shows.
pub(super) fn share(slot: Slot) -> PathBuf {
    Path::new("shares").join(slot.tag())
}

pub(super) fn sockets(slot: Slot) -> PathBuf {
    Path::new(SOCKETS).join(slot.tag())
}

fn sandbox(namespace: &Namespace, uid: u32) -> Command {
    let mut command = namespace.command("KILL", "bwrap".as_ref());
    command.args(SANDBOX.split_whitespace()).args(["--uid", &uid.to_string(), "--gid", &uid.to_string()]);
    command
}

/// It runs under the id that the slot has in the guest, so that the drives' files are that user's there.
///
/// The share itself is read-only. Only a drive that is mounted in it takes files, and a bare folder never does.
pub(super) fn virtiofsd(namespace: &Namespace, hardware: &Hardware, slot: Slot) -> Result<Command> {
    let mut command = sandbox(namespace, slot.uid());
    command.args(["--seccomp", "0"]).stdin(groups::filter()?);
    for capability in CAPABILITIES.split(' ') {
        command.arg("--cap-add").arg(format!("CAP_{capability}"));
    }
    // Otherwise glibc counts the CPUs when a ninth thread allocates, and virtiofsd's own filter kills it for that call.
    command.args(["--setenv", "MALLOC_ARENA_MAX", "4"]);
    command.args(["--proc", "/proc", "--size", "65536", "--tmpfs", "/var"]);
    command.arg("--bind").arg(namespace.inside(&sockets(slot))).arg("/sockets");
    command.arg("--ro-bind").arg(namespace.inside(&share(slot))).arg("/share");
    if let Some(mirror) = &hardware.mirror {
        command.arg("--ro-bind").arg(mirror).arg(format!("/share/{MIRROR}"));
    }
    let locks = if hardware.tools.passes_locks { ",posix_lock" } else { "" };
    command.args(["--remount-ro", "/"]).arg(&hardware.tools.virtiofsd);
    command.arg(format!("--socket-path=/sockets/{SOCKET}")).args([
        "--thread-pool-size=4",
        "--rlimit-nofile=0",
        "-o",
    ]);
    command.arg(format!(
        "source=/share,sandbox=chroot,cache=auto,announce_submounts,xattr,log_level=warn{locks}"
    ));
    Ok(command)
}

pub(super) fn qemu(namespace: &Namespace, hardware: &Hardware, plan: &Plan) -> Command {
    let mut command = sandbox(namespace, Slot(0).uid());
    command.arg("--ro-bind").arg(namespace.inside(SOCKETS.as_ref())).arg("/sockets");
    command.arg("--ro-bind").arg(namespace.inside(BOOT.as_ref())).arg("/boot");
    command.arg("--ro-bind").arg(plan.image).arg("/image");
    command.arg("--ro-bind").arg(&hardware.tools.agent).arg("/agent");
    if hardware.is_accelerated {
        command.args(["--dev-bind", KVM, KVM]);
    }
    command.args(["--disable-userns", "--remount-ro", "/", QEMU]);
    command.args(BARE_QEMU.split_whitespace().chain(DEVICES.split_whitespace()));
    match hardware.is_accelerated {
        true => command.args(["-accel", "kvm", "-cpu", "host,-vmx,-svm", "-append", KERNEL_OPTIONS]),
        // An emulated CPU does not speculate for the guest, so the guest's defences would only slow it.
        false => command
            .args(["-accel", "tcg,tb-size=128", "-cpu", "max", "-append"])
            .arg(format!("{KERNEL_OPTIONS} mitigations=off")),
    };
    let memory = format!("{}M", plan.size.memory >> 20);
    command.args(["-smp", &plan.size.cpus.to_string(), "-m", &memory, "-object"]);
    command.arg(format!("memory-backend-memfd,id=ram,size={memory},share=on,dump=off"));
    for tag in (0..plan.slots).map(|slot| Slot(slot).tag()) {
        command.arg("-chardev").arg(format!("socket,id={tag},path=/sockets/{tag}/{SOCKET}"));
        command.arg("-device").arg(format!("vhost-user-fs-pci,chardev={tag},tag={tag}"));
    }
    command
}
