"""What the fixtures hold."""

import stat

from agent.support.engine import DIRECTORY, ROOT, put

from sandgate_agent.drive.format import head

METADATA = head.Metadata(owner="alice")
REPACKED = {b"raw": b"small", b"compressed": b"again and " * 500}
LARGE = bytes(range(251)) * 5000
MTIME = 1_700_000_000_123_456_789
CHANGES = """
rm etc/motd; echo more >>etc/hosts
rm -r etc/conf.d; mkdir etc/conf.d; echo c >etc/conf.d/c
echo tool >tool; chown 9:9 tool; chmod 4755 tool; ln tool again; ln -s tool link
"""


def fill(drive):
    folder = drive.make(ROOT, b"src", DIRECTORY).ino
    small = put(drive, b"caf\xe9", b"small", folder)
    drive.link(small, ROOT, b"twin")
    drive.setxattr(small, b"user.note", b"\0kept")
    drive.setattr(small, mode=0o640, uid=1000, gid=100, mtime_ns=MTIME)
    drive.make(ROOT, b"link", stat.S_IFLNK | 0o777, target=b"src")
    put(drive, b"large", LARGE)
    drive.write(put(drive, b"sparse"), 3 << 20, b"end")
    many = drive.make(ROOT, b"many", DIRECTORY).ino
    for number in range(400):
        put(drive, b"%d" % number, parent=many)
