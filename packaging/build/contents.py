"""What each package holds and needs, whatever its format."""

from dataclasses import dataclass, field

FILES = "packaging/files"


@dataclass(frozen=True)
class Daemon:
    unit: str
    user: str
    # Whether its `init` can write an example config with no site at hand.
    has_example: bool = True


@dataclass(frozen=True)
class Needs:
    """Other packages, beyond the shared libraries."""

    depends: tuple[str, ...] = ()
    recommends: tuple[str, ...] = ()


@dataclass(frozen=True)
class Package:
    part: str
    summary: str
    description: str
    programs: tuple[str, ...]
    sysusers: str
    # Where each goes, and its source in the checkout.
    files: dict[str, str] = field(default_factory=dict)
    # Programs that only its other programs run.
    helpers: tuple[str, ...] = ()
    daemon: Daemon | None = None
    debian: Needs = Needs()
    rpm: Needs = Needs()

    @property
    def name(self) -> str:
        return f"strongroom-{self.part}"


def polkit_rule(part: str) -> dict[str, str]:
    """Under a name for each package, so that either can be installed alone."""
    return {f"usr/share/polkit-1/rules.d/50-strongroom-{part}.rules": f"{FILES}/token.rules"}


def launcher(program: str) -> dict[str, str]:
    """The menu entry of a program's app. Each has its own copy of the icon, so that no two packages own one file."""
    return {
        f"usr/share/applications/{program}.desktop": f"{FILES}/{program}.desktop",
        f"usr/share/icons/hicolor/scalable/apps/{program}.svg": "core/pages/assets/icon.svg",
    }


PACKAGES = (
    Package(
        "client",
        "encrypted vaults for research data, mounted as folders",
        "Mounts age-encrypted vaults through FUSE, and administers a Strongroom site.\n"
        "It includes a script that reads a vault with only Python and age.",
        ("strongroom", "strongroom-admin"),
        "token",
        polkit_rule("client")
        | launcher("strongroom")
        | launcher("strongroom-admin")
        | {
            "usr/bin/strongroom-rescue": "packaging/strongroom-rescue",
            "usr/share/man/man1/strongroom-rescue.1": f"{FILES}/strongroom-rescue.1",
            "usr/lib/systemd/user/strongroom-mount@.service": f"{FILES}/strongroom-mount@.service",
        },
        debian=Needs(
            ("fuse3",),
            ("pinentry-gnome3 | pinentry-x11", "xdg-utils", "libnotify-bin", "pcscd", "python3", "age", "b3sum")
            + ("novnc", "node-xterm"),
        ),
        rpm=Needs(
            ("fuse3",), ("pinentry-gui", "xdg-utils", "libnotify", "pcsc-lite", "python3", "age", "b3sum", "novnc")
        ),
    ),
    Package(
        "server",
        "accounts, rules and ciphertext of a Strongroom site",
        "The main service keeps the vaults of a site, which it cannot read, and\n"
        "decides who may fetch them. Removing it leaves the vaults in place.",
        ("strongroomd",),
        "server",
        daemon=Daemon("strongroomd", "strongroom"),
        debian=Needs(recommends=("ca-certificates",)),
    ),
    Package(
        "ceremony",
        "key ceremonies of a Strongroom site",
        "Certifies a site and its services, signs orders, and takes part in the\n"
        "recovery of escrowed keys, with YubiKeys or with keys in files.",
        ("strongroom-ceremony",),
        "token",
        polkit_rule("ceremony") | launcher("strongroom-ceremony"),
        debian=Needs(recommends=("xdg-utils", "pcscd")),
        rpm=Needs(recommends=("xdg-utils", "pcsc-lite")),
    ),
    Package(
        "audit",
        "audit log and console of a Strongroom site",
        "The audit service chains a record of every action, and serves the console\n"
        "and the command line of the auditors. Removing it leaves the log in place.",
        ("strongroom-auditd", "strongroom-audit"),
        "audit",
        daemon=Daemon("strongroom-auditd", "strongroom-audit"),
        debian=Needs(recommends=("ca-certificates",)),
    ),
    Package(
        "vm-host",
        "isolated virtual machines of a Strongroom site",
        "Runs the virtual machines of researchers, with no network and with vaults\n"
        "as their drives, and builds the images that they boot.",
        ("strongroom-vmd",),
        "vm-host",
        helpers=("strongroom-agent",),
        daemon=Daemon("strongroom-vmd", "strongroom-vm", has_example=False),
        debian=Needs(
            ("strongroom-client", "qemu-system-x86", "virtiofsd | qemu-system-common (<< 1:8)")
            + ("bubblewrap (>= 0.8)", "squashfs-tools", "mount"),
            ("mmdebstrap", "uidmap"),
        ),
        rpm=Needs(
            ("strongroom-client", "qemu-system-x86-core", "virtiofsd", "bubblewrap >= 0.8", "squashfs-tools", "util-linux")
        ),
    ),
)


def make_folder(daemon: Daemon) -> str:
    """A script makes it, so that no package owns it and none removes it."""
    folder = f"/var/lib/{daemon.user}"
    return f"[ -e {folder} ] || install -d -m 700 -o {daemon.user} -g {daemon.user} {folder}"
