"""Random rules and paths over the same few names, and what a mount really allows at each path."""

from sandgate.rules.types import Rule

NAMES = "a", "b", ".env", "a.py", "é b"
_GLOBS = (*NAMES, "a", "b", "*", "**", "**", "*.py", "?", "[ab]")

# A script, so that it also runs inside a sandbox. It reads a JSON list of paths and their kinds.
PROBE = """
import errno, json, os, sys

def error(call, *arguments):
    try:
        call(*arguments)
    except OSError as failure:
        return errno.errorcode[failure.errno]

def touch(path, flags):
    os.close(os.open(path, flags, 0o644))

def create(path):
    touch(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY)
    os.unlink(path)

def attempts(path, kind):
    if kind == "file":
        return [error(touch, path, os.O_RDONLY), error(touch, path, os.O_WRONLY)]
    if kind == "directory":
        return [error(os.listdir, path), error(os.utime, path)]
    return [error(os.stat, path), error(create, path)]

print(json.dumps([attempts(path, kind) for path, kind in json.load(sys.stdin)]))
"""


def rules(random, root):
    """Most lists start from a broad allow, or nearly every path would be denied."""
    broad = [Rule(f"{root}/**", random.choice(["rw", "rw", "rw", "ro"]))] * (random.random() < 0.7)

    def patterns(most):
        sizes = [random.randint(1, 3) for _ in range(random.randint(0, most))]
        return tuple("/".join([root, *random.choices(_GLOBS, k=size)]) for size in sizes)

    def rule(path):
        access = random.choice(["rw", "rw", "rw", "ro", "ro", "deny", "hidden"])
        return Rule(path, access, () if access in ("rw", "ro") else patterns(2))

    return (*broad, *map(rule, patterns(5)))


def tree(random, root="", depth=3):
    """Each path beneath the root, parents first, as a `file`, a `directory` or `missing`."""
    kinds = ["directory", "directory"] if depth > 1 else ["directory", "file"]
    kinds += ["file", "missing", random.choice(["file", "missing"])]
    for name, kind in zip(random.sample(NAMES, len(NAMES)), kinds, strict=True):
        yield f"{root}/{name}", kind
        if kind == "directory" and depth > 1:
            yield from tree(random, f"{root}/{name}", depth - 1)


def promised(verdicts, path, kind, *, reader):
    """What PROBE may find, given the verdicts of `explain` on the path and those above it."""
    for above in (path[:at] for at in range(1, len(path)) if path[at] == "/"):
        if verdicts.get(above) in ("deny", "hidden"):
            return [["ENOENT" if verdicts[above] == "hidden" else "EACCES"] * 2]
    verdict, changing = verdicts[path], "EROFS" if reader else "EACCES"
    denied, hidden = ["EACCES", "EACCES"], ["ENOENT", changing if kind == "missing" else "ENOENT"]
    if verdict in ("deny", "hidden"):
        return [hidden if verdict == "hidden" and path else denied]
    if verdict == "pass" and kind != "directory":
        return [denied, hidden]
    return [["ENOENT" if kind == "missing" else None, None if verdict == "rw" else changing]]
