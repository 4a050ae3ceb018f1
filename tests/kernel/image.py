"""Builds the arm64 guest from Debian's packages, with no emulation: `python -m tests.kernel.image`.

Packages are unpacked and not configured, since their scripts would have to be emulated; `_configure` writes the
few files that a boot needs. A second tree of the same release, for the host's own processor, holds the cross
compiler and a Python that makes the guest's bytecode. The guest is kept in ~/.cache/smec/kernel-guest.

The host needs: apt-get install mmdebstrap qemu-system-arm device-tree-compiler e2fsprogs cpio xz-utils openssh-client

In the guest, the clock is the kernel's raspberrypi-cpufreq and cpufreq-dt, on a clock from files/board.c that changes
no speed. The sensors are the kernel's own drivers, on fixed registers of i2c-stub that stand for 4.08 W. vcgencmd is a
script that prints the rate that the driver last set.
"""

import hashlib
import lzma
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from hil.deploy import bundle, installer

RELEASE = "trixie"
TARGET = bundle.WheelTarget("3.13", "aarch64", "2.41")
COMMON_PACKAGES = "base-files bash coreutils dash findutils grep kmod python3 sed"
GUEST_PACKAGES = (
    f"{COMMON_PACKAGES} base-passwd busybox-static libpam-modules libpam-runtime libstdc++6 linux-image-arm64 "
    "login mount openssh-server passwd sudo systemd udev util-linux"
)
TOOL_PACKAGES = f"{COMMON_PACKAGES} diffutils gcc-aarch64-linux-gnu make mawk"
HOST_PROGRAMS = {
    "mmdebstrap": "mmdebstrap",
    "qemu-system-aarch64": "qemu-system-arm",
    "fdtput": "device-tree-compiler",
    "mke2fs": "e2fsprogs",
    "cpio": "cpio",
    "xz": "xz-utils",
    "ssh-keygen": "openssh-client",
}
SOURCES = Path(__file__).parent / "files"
# Debian does not ship these for arm64, so they are built from its source package.
DRIVERS = ("i2c/i2c-stub.c", "hwmon/ina2xx.c", "hwmon/ina238.c", "hwmon/ina3221.c")
BOOT_MODULES = ("virtio_mmio", "virtio_blk", "virtio_net", "virtio-rng", "crc32c_generic", "ext4")
LATER_MODULES = ("cpufreq-dt", "raspberrypi-cpufreq", "cpufreq_ondemand", "cpufreq_userspace", "i2c-dev")
MACHINE = ("-machine", "virt", "-cpu", "cortex-a72", "-smp", "2", "-m", "1024", "-nodefaults", "-display", "none")
MODEL = "Raspberry Pi 4 Model B (emulated by qemu)"
UNUSED = ("tests", "f2py", "include", "v1", "*.pyi")  # Of the libraries. Each deploy reads all their files.
RAILS = ("VDD_IN", "VDD_CPU_GPU_CV", "VDD_SOC")

POWER_ON_UNIT = """\
[Unit]
Before=ssh.service network-online.target
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=/usr/local/sbin/power-on
"""
FILES = {
    "etc/hostname": "guest\n",
    "etc/hosts": "127.0.0.1 localhost guest\n",
    "etc/machine-id": "5" * 32 + "\n",
    "etc/shadow": "root:*:20000::::::\npi:*:20000::::::\n",
    "etc/sudoers.d/pi": "pi ALL=(ALL) NOPASSWD: ALL\n",
    "etc/pam.d/common-auth": "auth required pam_unix.so\n",
    "etc/pam.d/common-account": "account required pam_unix.so\n",
    "etc/pam.d/common-password": "password required pam_unix.so\n",
    "etc/pam.d/common-session": "session required pam_unix.so\n",
    "etc/pam.d/common-session-noninteractive": "session required pam_unix.so\n",
    "etc/ssh/sshd_config": "HostKey /etc/ssh/key\nAuthorizedKeysFile /etc/ssh/key.pub\nLoginGraceTime 0\n",
    "etc/systemd/system/power-on.service": POWER_ON_UNIT,
    "etc/systemd/system.conf.d/slow.conf": "[Manager]\nDefaultTimeoutStartSec=20min\n",
}
MASKED = ("ldconfig", "systemd-firstboot", "systemd-hwdb-update", "systemd-journal-catalog-update", "systemd-logind")
MASKED_MOUNTS = ("dev-hugepages", "dev-mqueue", "sys-kernel-config", "sys-kernel-debug", "sys-kernel-tracing")


def cache_folder():
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "smec" / "kernel-guest"


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, **options)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{(done.stdout + done.stderr).decode(errors='replace')[-4000:]}")
    return done.stdout


def check_host():
    missing = sorted({package for program, package in HOST_PROGRAMS.items() if not shutil.which(program)})
    if missing:
        raise SystemExit(f"The guest needs more of Debian's packages: apt-get install {' '.join(missing)}")


def image():
    """The folder that holds `vmlinuz`, `initrd`, `board.dtb`, `disk` and `key`, built unless it is cached."""
    check_host()
    recipe = [path.read_bytes() for path in (Path(__file__), *sorted(SOURCES.iterdir()))]
    folder = _cached("image", [*recipe, bundle.libraries_name(TARGET)])
    if not folder.exists():
        if os.geteuid():
            raise SystemExit("Building the guest needs root, for chroot and for the owners of the guest's files")
        packages = _cached("packages", [RELEASE, GUEST_PACKAGES, TOOL_PACKAGES, DRIVERS])
        if not packages.exists():
            with _draft(packages) as draft:
                _fetch(draft)
        with _draft(folder) as draft:
            _assemble(packages, draft)
    return folder


def _cached(kind, recipe):
    return cache_folder() / f"{kind}-{hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]}"


@contextmanager
def _draft(folder):
    """The folder appears whole or not at all, in place of older ones of its kind."""
    kind = folder.name.partition("-")[0]
    for old in folder.parent.glob(f"{kind}-*"):
        shutil.rmtree(old)
    print(f"Making the guest's {kind} in {folder}", file=sys.stderr, flush=True)
    draft = folder.with_suffix(".part")
    draft.mkdir(parents=True)
    yield draft
    draft.rename(folder)


def _unpack(tree, architecture, packages, *options):
    unwanted = [f"--dpkgopt=path-exclude=/usr/share/{name}/*" for name in ("doc", "info", "locale", "man")]
    include = f"--include={packages}"
    run("mmdebstrap", "--variant=extract", f"--arch={architecture}", include, *unwanted, *options, RELEASE, tree)


def _fetch(folder):
    """`tools` is the tree for the host, and the guest's own is inside it, so that the tools can reach it."""
    tools = folder / "tools"
    host = run("dpkg", "--print-architecture").decode().strip()
    _unpack(tools, host, TOOL_PACKAGES, "--skip=cleanup/apt")
    _unpack(tools / "guest", "arm64", GUEST_PACKAGES, "--skip=check/qemu", "--skip=cleanup/apt")
    (kernel,) = (path.name for path in (tools / "guest/usr/lib/modules").iterdir())
    version = kernel.removesuffix("-arm64")
    series = ".".join(version.split(".")[:2])
    # Each alone: what the headers depend on is a compiler that runs on arm64.
    downloads = folder / "downloads"
    downloads.mkdir()
    _download(tools / "guest", "arm64", downloads, f"linux-headers-{kernel}", f"linux-headers-{version}-common")
    _download(tools, host, downloads, f"linux-kbuild-{version}", f"linux-source-{series}")
    for package in downloads.iterdir():
        run("dpkg-deb", "--extract", package, tools)
    shutil.rmtree(downloads)
    source = tools / f"usr/src/linux-source-{series}.tar.xz"
    (tools / "usr/bin/awk").symlink_to("mawk")
    (tools / "drivers").mkdir()
    members = [f"linux-source-{series}/drivers/{name}" for name in DRIVERS]
    run("tar", "-xf", source, "-C", tools / "drivers", "--strip-components=3", "--occurrence", *members)
    source.unlink()
    for tree in (tools, tools / "guest"):
        for name in ("var/cache/apt", "var/lib/apt", "usr/share/doc", "usr/share/locale", "usr/share/man"):
            shutil.rmtree(tree / name, ignore_errors=True)
    run("chroot", tools, "python3", "-m", "compileall", "-q", "-s", "/guest", "-p", "/", "/guest/usr/lib/python3", *(
        f"/guest/usr/lib/{path.name}" for path in (tools / "guest/usr/lib").glob("python3.*")
    ))  # fmt: skip


def _download(tree, architecture, folder, *packages):
    """From the package lists that mmdebstrap left in `tree`, so the versions are those of the tree."""
    settings = folder.parent / "apt.conf"
    settings.write_text(f'Dir "{tree}";\nAPT::Architecture "{architecture}";\nAPT::Architectures "{architecture}";\n')
    command = ("apt-get", "-o", "APT::Sandbox::User=root", "download", *packages)
    run(*command, cwd=folder, env=os.environ | {"APT_CONFIG": str(settings)})


def _assemble(packages, folder):
    tools = packages / "tools"
    root = tools / "root.part"
    shutil.rmtree(root, ignore_errors=True)
    run("cp", "--archive", "--link", tools / "guest", root)
    (modules,) = (root / "usr/lib/modules").iterdir()
    shutil.copy(root / f"boot/vmlinuz-{modules.name}", folder / "vmlinuz")
    shutil.rmtree(root / "boot")
    _build_modules(tools, modules)
    _make_initrd(tools, root, modules, folder / "initrd")
    _make_device_tree(folder / "board.dtb")
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "guest", "-f", folder / "key")
    _configure(root, folder / "key")
    _add_libraries(tools, root)
    run("mke2fs", "-q", "-t", "ext4", "-E", "lazy_itable_init=0", "-d", root, folder / "disk", "1500M")
    shutil.rmtree(root)


def _build_modules(tools, modules):
    drivers = tools / "drivers"
    shutil.copy(SOURCES / "board.c", drivers)
    names = ["board", *(Path(name).stem for name in DRIVERS)]
    (drivers / "Kbuild").write_text(f"obj-m := {' '.join(f'{name}.o' for name in names)}\n")
    headers = f"/usr/src/linux-headers-{modules.name}"
    run("chroot", tools, "make", "-j2", "-C", headers, "M=/drivers", "CONFIG_DEBUG_INFO_BTF_MODULES=", "modules")
    (modules / "extra").mkdir()
    for name in names:
        run("chroot", tools, "aarch64-linux-gnu-strip", "--strip-debug", f"/drivers/{name}.ko")
        shutil.copy(drivers / f"{name}.ko", modules / "extra")
    # Of Debian's thousands, only those stay that the guest loads, and what they need.
    kept = {path for name in (*BOOT_MODULES, *LATER_MODULES, *names) for path in _needed(tools, modules, name)}
    for path in set(modules.rglob("*.ko*")) - kept:
        path.unlink()
    run("chroot", tools, "depmod", "--basedir=/root.part", modules.name)


def _needed(tools, modules, name):
    """The files of a module and of all that it needs, in the order of loading. One that is built in has none."""
    if not (modules / "modules.dep").exists():
        run("chroot", tools, "depmod", "--basedir=/root.part", modules.name)
    options = ("--dirname=/root.part", f"--set-version={modules.name}", "--show-depends")
    lines = [line.split() for line in run("chroot", tools, "modprobe", *options, name).decode().splitlines()]
    return [modules / words[1].partition(f"{modules.name}/")[2] for words in lines if words[0] == "insmod"]


def _make_initrd(tools, root, modules, target):
    tree = target.with_suffix(".tree")
    for name in ("dev", "modules", "root"):
        (tree / name).mkdir(parents=True)
    shutil.copy(root / "usr/bin/busybox", tree)
    shutil.copy(SOURCES / "init", tree)
    needed = dict.fromkeys(path for name in BOOT_MODULES for path in _needed(tools, modules, name))
    for position, path in enumerate(needed):
        (tree / f"modules/{position:02}.ko").write_bytes(lzma.decompress(path.read_bytes()))
    names = "\n".join(str(path.relative_to(tree)) for path in sorted(tree.rglob("*")))
    target.write_bytes(run("cpio", "--create", "--format=newc", input=names.encode(), cwd=tree))
    shutil.rmtree(tree)


def _make_device_tree(target):
    """qemu's own, with a board's name and the rails of an Orin's INA3221."""
    run("qemu-system-aarch64", *MACHINE, "-machine", f"dumpdtb={target}")
    run("fdtput", "-ts", target, "/", "model", MODEL)
    for channel, label in enumerate(RAILS):
        node = f"/rails/input@{channel}"
        run("fdtput", "-p", "-ts", target, node, "label", label)
        run("fdtput", "-tu", target, node, "reg", channel)
        run("fdtput", "-tu", target, node, "shunt-resistor-micro-ohms", 5000)


def _configure(root, key):
    """The tree's files are hard links into the cache, so each is replaced and none is edited."""
    accounts = {
        "etc/passwd": (root / "usr/share/base-passwd/passwd.master").read_text().replace("root:*:", "root:x:")
        + "sshd:*:100:65534::/run/sshd:/usr/sbin/nologin\npi:x:1000:1000::/home/pi:/bin/sh\n",
        "etc/group": (root / "usr/share/base-passwd/group.master").read_text() + "pi:*:1000:\n",
        "etc/ssh/key.pub": key.with_suffix(".pub").read_text(),
    }
    for name, text in (FILES | accounts).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).unlink(missing_ok=True)
        (root / name).write_text(text)
    shutil.copy(key, root / "etc/ssh/key")
    (root / "usr/local/sbin").mkdir(parents=True, exist_ok=True)
    shutil.copy(SOURCES / "power-on", root / "usr/local/sbin")
    shutil.copy(SOURCES / "vcgencmd", root / "usr/bin")
    (root / "home/pi").mkdir(parents=True)
    os.chown(root / "home/pi", 1000, 1000)
    units = root / "etc/systemd/system"
    (units / "multi-user.target.wants").mkdir(exist_ok=True)
    (units / "multi-user.target.wants/ssh.service").symlink_to("/usr/lib/systemd/system/ssh.service")
    (units / "multi-user.target.wants/power-on.service").symlink_to("../power-on.service")
    for name in (*(f"{name}.service" for name in MASKED), *(f"{name}.mount" for name in MASKED_MOUNTS), "getty.target"):
        (units / name).symlink_to("/dev/null")


def _add_libraries(tools, root):
    """Leaves the agent's libraries as an earlier deploy would have. The guest would take minutes to unpack them."""
    tree = root / "opt/smec/guest" / bundle.libraries_name(TARGET)
    installer.unpack(tree, bundle.wheels(TARGET, cache_folder() / "wheels"))
    for unused in [path for pattern in UNUSED for path in tree.rglob(pattern)]:
        run("rm", "-rf", unused)
    run(
        "chroot",
        tools,
        "python3",
        "-m",
        "compileall",
        "-q",
        "--invalidation-mode=unchecked-hash",
        tree.relative_to(tools),
    )
    installer.seal(tree)


if __name__ == "__main__":
    print(image())
