"""Local trees to copy, and comparing them."""

import hashlib
import os
import stat


def awkward(root):
    """One of each thing that a copy has to keep."""
    for directory in ("empty", "a/b", "a.b", "locked"):
        (root / directory).mkdir(parents=True)
    for name in (
        "a/b/deep",
        "a.b/x",
        "a b+c%20&d",
        "line\nbreak\x1b[2J",
        "n" * 255,
        "locked/in",
        "é",
        "\udcff",
    ):
        (root / name).write_bytes(os.fsencode(name))
    (root / "nothing").touch()
    (root / "big").write_bytes(os.urandom(5 << 20))
    for name, target in {"near": "a/b", "far": "/etc/passwd", "dangling": "../\udcfe"}.items():
        (root / name).symlink_to(target)
    os.link(root / "é", root / "twin")
    for name, mode in {"a/b/deep": 0o755, "nothing": 0o400, "a": 0o750, "locked": 0o555}.items():
        (root / name).chmod(mode)
    return root


def describe(root):
    found = {}
    for path in (root, *root.rglob("*")):
        status, content = path.lstat(), None
        if stat.S_ISLNK(status.st_mode):
            content = os.readlink(path)
        elif stat.S_ISREG(status.st_mode):
            with path.open("rb") as file:
                content = hashlib.file_digest(file, "sha256").hexdigest()
        found[str(path.relative_to(root))] = stat.filemode(status.st_mode), status.st_mtime_ns, content
    return found
