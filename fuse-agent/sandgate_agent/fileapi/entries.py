"""The JSON entry that describes a file, its ETag, and the conditions that a request can set on it."""

import base64
import hashlib
import stat

from sandgate.files import Failure
from sandgate_agent.drive.format import rows
from sandgate_agent.fileapi import paths, steps

_TYPES = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "symlink"}
_NOUNS = {"other": "special file"}


def kind(inode: rows.Inode) -> str:
    return _TYPES.get(stat.S_IFMT(inode.mode), "other")


def noun(inode: rows.Inode) -> str:
    """The file's type as a message words it."""
    return _NOUNS.get(kind(inode), kind(inode))


def etag(inode: rows.Inode) -> str:
    version = b"%d %d %d %d" % (inode.ino, inode.ctime_ns, inode.mtime_ns, inode.size)
    return f'"{hashlib.blake2b(version, digest_size=12).hexdigest()}"'


def describe(path: bytes, inode: rows.Inode) -> dict[str, object]:
    entry = text_field("path", path) | {
        "type": kind(inode),
        "size": 0 if stat.S_ISDIR(inode.mode) else inode.size,
        "mode": f"{stat.S_IMODE(inode.mode):04o}",
        "uid": inode.uid,
        "gid": inode.gid,
        "mtimeNs": inode.mtime_ns,
        "etag": etag(inode),
    }
    return entry | text_field("target", inode.target) if stat.S_ISLNK(inode.mode) else entry


def text_field(field: str, value: bytes) -> dict[str, object]:
    """JSON cannot hold bytes that are not UTF-8, so such a value also gets a field in base64."""
    try:
        return {field: value.decode()}
    except UnicodeDecodeError:
        return {field: value.decode(errors="replace"), f"{field}Base64": base64.b64encode(value).decode()}


def etag_matches(tags: tuple[str, ...], inode: rows.Inode | None) -> bool:
    return bool(tags) and inode is not None and ("*" in tags or etag(inode) in tags)


def check_conditions(conditions: steps.Conditions, path: paths.Path, inode: rows.Inode | None) -> None:
    if conditions.match and not etag_matches(conditions.match, inode):
        state = "does not exist" if inode is None else f"has changed, and its ETag is now {etag(inode)}"
    elif etag_matches(conditions.none_match, inode):
        state = "exists"
    else:
        return
    raise Failure(412, "PreconditionFailed", f"{paths.quoted(path)} {state}")
