"""The layouts and numbers of /dev/fuse, as in the kernel's <linux/fuse.h>."""

import mmap
from struct import Struct

import msgspec

ROOT = 1
MAX_WRITE = 1 << 20
RESENT = 1 << 63  # set in the id of a request that the kernel sends again

Name = tuple[int, bytes]  # a directory entry: the parent's inode, and the name in it

LOOKUP, FORGET, GETATTR, SETATTR, READLINK, SYMLINK = range(1, 7)
MKNOD, MKDIR, UNLINK, RMDIR, RENAME, LINK, OPEN, READ, WRITE, STATFS, RELEASE = range(8, 19)
FSYNC, SETXATTR, GETXATTR, LISTXATTR, REMOVEXATTR = range(20, 25)
INIT, OPENDIR, RELEASEDIR, FSYNCDIR = 26, 27, 29, 30
CREATE, BATCH_FORGET, FALLOCATE, READDIRPLUS, RENAME2, LSEEK = 35, *range(42, 47)

NOTIFY_INVAL_INODE, NOTIFY_INVAL_ENTRY, NOTIFY_RESEND = 2, 3, 7

SET_MODE, SET_UID, SET_GID, SET_SIZE, SET_ATIME, SET_MTIME = (1 << bit for bit in range(6))
SET_CTIME = 1 << 10
SET_DROPS_PRIVILEGES, WRITE_DROPS_PRIVILEGES, OPEN_DROPS_PRIVILEGES = 1 << 11, 1 << 2, 1
WRITE_FROM_CACHE = 1
KEEP_CACHE, NO_FLUSH = 1 << 1, 1 << 5

IN_HEADER = Struct("=4xIQQIII4x")  # the first fields of `Request`
OUT_HEADER = Struct("=IiQ")  # length; minus the errno, or a notification's code; the request's id
NUMBER = Struct("=Q")
SIZE = Struct("=I4x")
FORGET_ONE = Struct("=QQ")  # inode, lookups
SETATTR_IN = Struct("=I12xQ8xqq8xII4xI4xII4x")  # which, size, atime, mtime, their nanoseconds, mode, uid, gid
MKNOD_IN = Struct("=II8x")  # mode, device
MKDIR_IN = Struct("=I4x")  # mode
RENAME2_IN = Struct("=QI4x")  # new parent, flags
OPEN_IN = Struct("=II")  # open(2)'s flags, FUSE's
CREATE_IN = Struct("=II8x")  # flags, mode
IO_IN = Struct("=QQII16x")  # handle, offset, size, FUSE's flags
FALLOCATE_IN = Struct("=8xQQI4x")  # offset, length, mode
LSEEK_IN = Struct("=8xqI4x")  # offset, whence
SETXATTR_IN = Struct("=II")  # size, flags
OPEN_OUT = Struct("=QI4x")  # handle, flags
STATFS_OUT = Struct("=5Q3I28x")
_ATTR = "3Q3q9I4x"
ATTR_OUT = Struct("=Q8x" + _ATTR)
ENTRY_OUT = Struct("=Q8xQQ8x" + _ATTR)
DIRENT = Struct("=QQII")  # inode, where the listing goes on, the name's length, type
INVAL_INODE = Struct("=IiQQqq")  # header, inode, offset, length
INVAL_ENTRY = Struct("=IiQQI4x")  # header, parent, the name's length

_MAJOR, _MINOR = 7, 38
_INIT_IN = Struct("=5I")  # major, minor, read-ahead, and the two halves of the flags
_INIT_OUT = Struct("=4I2H2IH2xI28x")
MAX_BACKGROUND, _CONGESTION = 64, 48

_ASYNC_READ, _ATOMIC_O_TRUNC, _BIG_WRITES, _DO_READDIRPLUS = 1 << 0, 1 << 3, 1 << 5, 1 << 13
_ASYNC_DIO, _PARALLEL_DIROPS, _MAX_PAGES, _CACHE_SYMLINKS = 1 << 15, 1 << 18, 1 << 22, 1 << 23
_HANDLE_KILLPRIV_V2, _INIT_EXT, _HAS_RESEND, _ALLOW_IDMAP = 1 << 28, 1 << 30, 1 << 39, 1 << 40
_WRITEBACK_CACHE = 1 << 16
_WANTED = (
    _ASYNC_READ
    | _ATOMIC_O_TRUNC
    | _BIG_WRITES
    | _DO_READDIRPLUS
    | _ASYNC_DIO
    | _PARALLEL_DIROPS
    | _MAX_PAGES
    | _CACHE_SYMLINKS
    | _HANDLE_KILLPRIV_V2
)


class Request(msgspec.Struct, array_like=True, gc=False):
    """One request from the kernel: its header's fields, and the bytes after the header."""

    opcode: int
    unique: int
    ino: int
    uid: int
    gid: int
    pid: int  # 0 if the kernel itself asks
    body: bytes
    data: bytes  # of a write

    @property
    def id(self) -> int:
        """Unique on this connection, and unchanged when the kernel resends the request."""
        return self.unique & ~RESENT


class InitOffer(msgspec.Struct, frozen=True, array_like=True):
    """What the kernel offered in its INIT, which comes once in a connection's life."""

    unique: int
    minor: int
    read_ahead: int
    flags: int

    @classmethod
    def parse(cls, request: Request) -> "InitOffer":
        _, minor, read_ahead, low, high = _INIT_IN.unpack_from(request.body.ljust(_INIT_IN.size, b"\0"))
        return cls(request.unique, minor, read_ahead, high << 32 | low)

    @property
    def can_resend(self) -> bool:
        return bool(self.flags & _HAS_RESEND)

    @property
    def flags_privilege_drops(self) -> bool:
        """Whether requests say when setuid must go (Linux 5.11)."""
        return bool(self.flags & _HANDLE_KILLPRIV_V2)

    @property
    def can_idmap(self) -> bool:
        """Whether a mount's owners can be mapped into a user namespace (Linux 6.12)."""
        return bool(self.flags & _ALLOW_IDMAP)

    def reply(self, *, idmap: bool = False, write_cache: bool = False) -> bytes:
        """With `idmap`, only the requests that make an inode have their caller's uid and gid."""
        chosen = (_INIT_EXT | _ALLOW_IDMAP if idmap else 0) | (_WRITEBACK_CACHE if write_cache else 0)
        high, low = divmod(self.flags & (_WANTED | chosen), 1 << 32)
        # The kernel takes the lesser of this and the mount's own setting.
        read_ahead = max(self.read_ahead, MAX_WRITE)
        limits = MAX_BACKGROUND, _CONGESTION, MAX_WRITE, 1, MAX_WRITE // mmap.PAGESIZE
        return _INIT_OUT.pack(_MAJOR, min(self.minor, _MINOR), read_ahead, low, *limits, high)
