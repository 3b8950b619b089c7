"""A file system of its own for each node's state directory, which can be filled and can lose power.

A node's root is a folder on this machine's disk, so neither may ever be done to that.
"""

import contextlib

from cluster import support
from cluster.bucket.faults import installation
from cluster.support import STATE

IMAGE = "/var/lib/fault-suite.img"
FILLER = "fault-suite-filler"
# Sparse, and filled with fallocate, so it takes little real room.
MAKE = f"""
rm -f {IMAGE}
truncate -s 4G {IMAGE}
mkfs.ext4 -q -m 0 -E lazy_itable_init,lazy_journal_init {IMAGE}
echo '{IMAGE} {STATE} ext4 loop,noinit_itable 0 0' >>/etc/fstab
mount {STATE}
"""
REMOVE = f"""
[ ! -e /etc/fstab ] || sed -i '\\|^{IMAGE} |d' /etc/fstab
! mountpoint -q {STATE} || umount --lazy {STATE}
rm -f {IMAGE}
"""
# What follows acts on the working directory, which stays on the file system that was checked.
ENTER = f"""
cd {STATE}
grep -qx '.*{IMAGE}' "/sys/dev/block/$(mountpoint -d .)/loop/backing_file"
"""
FILL = f"""
room=$(($(stat -f -c '%a * %S' .) - 1048576))
[ $room -le 0 ] || fallocate -l $room $(mktemp {FILLER}.XXXXXX) || true
head -c 64M /dev/zero >>{FILLER} || true
"""
# EXT4_IOC_SHUTDOWN with EXT4_GOING_FLAGS_NOLOGFLUSH.
SHUT_DOWN = """
perl -e 'open(my $top, "<", ".") or die $!; ioctl($top, 0x8004587d, my $how = pack("L", 2)) or die $!'
"""


def _on_disk(node, script):
    support.on_node(node, f"set -e\n{ENTER}\n{script}")


def fill(node):
    _on_disk(node, FILL)


def shrink(node, *, to_mib):
    _on_disk(node, f"fallocate -l $(($(stat -f -c '%a * %S' .) - ({to_mib} << 20))) {FILLER}")


def free(node):
    _on_disk(node, f"rm -f {FILLER}*")


def drop_unsynced(node):
    """As a power cut does. The disk then fails every call until the node boots."""
    _on_disk(node, SHUT_DOWN)


@contextlib.contextmanager
def small_disks():
    """No Sandbox may exist, on the way in or out: the agents start afresh on another directory."""
    try:
        for node in installation.NODES:
            support.on_node(node, f"set -e\n{REMOVE}\n{MAKE}")
        installation.replace(*installation.HOLDERS)
        yield
    finally:
        for node in installation.NODES:
            support.on_node(node, f"set -e\n{REMOVE}")
        installation.replace(*installation.HOLDERS)
