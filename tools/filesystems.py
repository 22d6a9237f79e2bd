"""The filesystems that the benchmark compares, each on a loop device of its own with direct I/O."""

import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from workloads import make_durable, run

# With this before its command, a daemon has an ordinary user's scheduling rights.
WITHOUT_SCHEDULING_RIGHTS = ["prlimit", "--nice=0", "setpriv", "--bounding-set=-sys_nice", "--inh-caps=-sys_nice"]
# The ways in which crimpfs is mounted: what comes before the command, and its flags.
MODES: dict[str, tuple[list[str], list[str]]] = {
    "user": (WITHOUT_SCHEDULING_RIGHTS, []),
    "root": ([], []),
    "writeback": (WITHOUT_SCHEDULING_RIGHTS, ["--writeback"]),
}
OTHER_PEERS = ["ext4", "ntfs-3g", "bindfs"]


class Filesystem:
    """`root` is where files go. crimpfs and bindfs keep theirs on ext4, at `host`."""

    def __init__(self, name: str, place: Path, device: str, binary: Path) -> None:
        self.name, self.device, self.binary = name, device, binary
        self.is_crimpfs = name in MODES
        self.is_stacked = self.is_crimpfs or name == "bindfs"
        self.host = place / "host"
        self.root = place / "mnt" if self.is_stacked else self.host
        self.store = self.host / "store"
        self.daemon: subprocess.Popen[bytes] | None = None
        self.peak_bytes = 0
        self.root.mkdir(parents=True)
        self.host.mkdir(exist_ok=True)

    def format(self) -> None:
        if self.name == "btrfs":
            run("mkfs.btrfs", "-f", "-m", "single", self.device)
        elif self.name == "ntfs-3g":
            run("mkntfs", "--fast", "--force", "--enable-compression", self.device)
        else:
            run("mkfs.ext4", "-F", "-E", "lazy_itable_init=0,lazy_journal_init=0", self.device)

    def mount(self) -> None:
        if self.name == "btrfs":
            run("mount", "-o", "compress=zstd:3,noatime", self.device, self.host)
        elif self.name == "ntfs-3g":
            run("ntfs-3g", "-o", "compression,big_writes,noatime", self.device, self.host)
        else:
            run("mount", "-o", "noatime", self.device, self.host)
        if self.name == "bindfs":
            self.store.mkdir(exist_ok=True)
            run("bindfs", self.store, self.root)
        if self.is_crimpfs:
            self.start_daemon()

    def start_daemon(self, *flags: str) -> None:
        prefix, mode_flags = MODES[self.name]
        # PostgreSQL will not run as root, so others must be let in.
        mount = [str(self.binary), "mount", str(self.store), str(self.root), "--foreground", "--allow-other"]
        command = [*prefix, *mount, *mode_flags, *flags]
        self.daemon = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        deadline = time.monotonic() + 60
        while not self.is_served():
            if self.daemon.poll() is not None or time.monotonic() > deadline:
                raise SystemExit(f"{' '.join(command)} failed")
            time.sleep(0.002)

    def is_served(self) -> bool:
        try:
            return os.path.ismount(self.root) and os.statvfs(self.root).f_blocks > 0
        except OSError:
            return False

    def stop_daemon(self, kill: bool = False) -> None:
        if self.daemon is None:
            return
        status = Path(f"/proc/{self.daemon.pid}/status").read_text()
        self.peak_bytes = max(self.peak_bytes, int(status.split("VmHWM:")[1].split()[0]) << 10)
        if kill:
            self.daemon.kill()
        else:
            run(self.binary, "unmount", self.root)
        self.daemon.wait(60)
        self.daemon = None

    def unmount(self) -> None:
        self.stop_daemon()
        for point in (self.root, self.host):
            deadline = time.monotonic() + 30
            # A FUSE daemon lets go of what lies beneath it a moment after its own unmount.
            while f" {point} " in Path("/proc/self/mounts").read_text():
                if subprocess.run(["umount", point], capture_output=True, timeout=600, check=False).returncode:
                    if time.monotonic() > deadline:
                        raise SystemExit(f"cannot unmount {point}")
                    time.sleep(0.05)
        if self.name == "ntfs-3g":
            time.sleep(1)

    def make_cold(self) -> None:
        self.unmount()
        os.sync()
        Path("/proc/sys/vm/drop_caches").write_text("3")
        self.mount()

    def sync(self) -> None:
        if self.is_crimpfs:
            run(self.binary, "sync", self.root)
        else:
            make_durable(self.root)
            make_durable(self.host)

    def used_bytes(self) -> int:
        self.sync()
        make_durable(self.host)
        space = os.statvfs(self.host)
        return (space.f_blocks - space.f_bfree) * space.f_frsize


@contextmanager
def fresh(name: str, place: Path, binary: Path, gibibytes: int = 6) -> Iterator[Filesystem]:
    place.mkdir()
    image = place / "image"
    run("fallocate", "--length", f"{gibibytes}GiB", image)
    device = run("losetup", "--find", "--show", "--direct-io=on", image).strip()
    filesystem = Filesystem(name, place, device, binary)
    try:
        filesystem.format()
        filesystem.mount()
        yield filesystem
    finally:
        filesystem.unmount()
        run("losetup", "--detach", device)
        run("rm", "-r", "--one-file-system", place)
