"""A container with a user namespace gets its files back under whichever ids the node gives it next."""

import os
import struct

import pytest
from agent.support import overlays

from sandgate_agent.system.id_maps import IdMap, IdMaps

pytestmark = pytest.mark.mount


def mapped(container, first):
    container.ids = IdMaps(IdMap(((0, first, 65536),)), IdMap(((0, first + 7, 65536),)))
    return container


def acl(user, group):
    entries = [(1, 6, -1), (2, 4, user), (4, 4, -1), (8, 4, group), (16, 4, -1), (32, 0, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *each) for each in entries)


def capability(root):
    return (
        struct.pack("<5I", 0x03000001 if root else 0x02000001, 1 << 10, 0, 0, 0)
        + struct.pack("<I", root)[: 4 * bool(root)]
    )


def describe(path):
    found = os.lstat(path)
    names = "system.posix_acl_access", "security.capability"
    return found.st_uid, found.st_gid, *(os.getxattr(path, name) for name in names)


def test_owners_acls_and_capabilities_follow_the_namespace(host):
    box = mapped(host.container(), 100_000)
    box.sh("echo a >file; ln file link; chown 101000:100012 file; rm etc/motd; touch unmapped")
    os.setxattr(box.root / "file", "system.posix_acl_access", acl(100_033, 100_051))
    os.setxattr(box.root / "file", "security.capability", capability(100_000))
    overlays.settle()
    host.take(box, "first")
    host.take(box, "second", "first")  # from the stat cache

    for name in ("first", "second"):
        other, plain = host.restore(name, mapped(host.container(), 300_000)), host.restore(name)

        assert describe(other.root / "link") == (301_000, 300_012, acl(300_033, 300_051), capability(300_000))
        assert describe(plain.root / "file") == (1000, 5, acl(33, 44), capability(0))
        assert (other.root / "unmapped").stat().st_uid == 300_000 + 65534
        assert not (other.root / "etc/motd").exists()


def test_an_owner_that_the_namespace_lacks_is_never_given_a_nodes_id(host):
    box = host.container()
    box.sh("touch file; chown 70000 file")
    host.take(box, "wide")
    other = mapped(host.container(), 100_000)

    with pytest.raises(OSError, match="has no id 70000"):
        host.restore("wide", other)

    assert not (other.root / "file").exists()
