"""Random operations and rule changes on a real mount, against a model of the tree and the rules.

The model predicts whether each operation succeeds. Apart from that prediction, rule 7 is checked on what
really happened: no file's access rose, and nothing changed at a path that may not be written.
"""

import dataclasses
import errno
import os
import random
import stat

import pytest
from agent.support import mounts
from rules import model
from rules.model import DENY, PASS, READ, WRITE

pytestmark = [pytest.mark.mount, pytest.mark.transports("pyfuse3")]

NAMES = ["a", "b", ".env"]
GLOBS = [*NAMES, *NAMES, "*", "**"]
STEPS = 1500


@dataclasses.dataclass(eq=False)
class Node:
    kind: str
    content: bytes = b""


def beneath(tree, path):
    return [other for other in tree if other == path or other.startswith(path + "/")]


class Model:
    """A tree as {path: node}. Each operation changes it and returns a true value, or does neither."""

    def __init__(self):
        self.tree = {"": Node("dir")}
        self.layers = ()

    def allowed(self, path):
        return model.level(self.layers, "/workspace" + path)

    def access(self, path):
        node = self.tree.get(path)
        level = min(self.allowed(other) for other in self.tree if self.tree[other] is node) if node else None
        level = self.allowed(path) if level is None else level
        return DENY if level == PASS and not (node and node.kind == "dir") else level

    def reaches(self, path):
        parent = path.rpartition("/")[0]
        return not parent or (self.kind(parent) == "dir" and self.access(parent) and self.reaches(parent))

    def kind(self, path):
        return self.tree[path].kind if path in self.tree else None

    def writable(self, path):
        return self.reaches(path) and self.access(path) == WRITE

    def takes(self, path, node):
        guarded = node.kind == "symlink" and model.forbids_symlink(self.layers, "/workspace" + path)
        return self.allowed(path) == WRITE and not guarded

    def add(self, path, node):
        fits = path not in self.tree and self.reaches(path) and self.takes(path, node)
        return fits and self.tree.setdefault(path, node)

    def mkdir(self, path, _):
        return self.add(path, Node("dir"))

    def symlink(self, path, _):
        return self.add(path, Node("symlink"))

    def write(self, path, content):
        if self.kind(path) == "file" and self.writable(path):
            self.tree[path].content = content
            return True
        return self.add(path, Node("file", content))

    def read(self, path, _):
        readable = self.kind(path) == "file" and self.reaches(path) and self.access(path) >= READ
        return readable and [self.tree[path].content]

    def list(self, path, _):
        children = [other for other in self.tree if other and other.rpartition("/")[0] == path]
        listable = self.kind(path) == "dir" and self.reaches(path) and self.access(path)
        return listable and [sorted(child.rpartition("/")[2] for child in children if self.access(child))]

    def remove(self, path, _):
        return beneath(self.tree, path) == [path] and self.writable(path) and self.tree.pop(path)

    def link(self, path, target):
        return (
            self.kind(path) in ("file", "symlink")
            and self.writable(path)
            and self.add(target, self.tree[path])
        )

    def rename(self, path, target):
        replaceable = target not in self.tree or (
            beneath(self.tree, target) == [target]
            and (self.kind(path) == "dir") == (self.kind(target) == "dir")
        )
        return self.move([(path, target)], replaceable)

    def exchange(self, path, target):
        return self.move([(path, target), (target, path)], True)

    def move(self, pairs, possible):
        if not all(old in self.tree and self.reaches(old) and self.reaches(new) for old, new in pairs):
            return False
        if self.tree[pairs[0][0]] is self.tree.get(pairs[0][1]):  # the kernel does nothing, and says yes
            return self.access(pairs[0][0])
        if not possible or any(new.startswith(old + "/") for old, new in pairs):
            return False
        moves = {path: new + path[len(old) :] for old, new in pairs for path in beneath(self.tree, old)}
        if not all(self.writable(end) for end in pairs[0]):
            return False
        if not all(
            self.allowed(old) == WRITE and self.takes(new, self.tree[old]) for old, new in moves.items()
        ):
            return False
        self.tree.update({new: self.tree.pop(old) for old, new in moves.items()})
        return True


def perform(root, operation, path, argument):
    """As the model's operations, but on the mount."""
    path, target = f"{root}{path}", f"{root}{argument}"
    match operation:
        case "mkdir":
            os.mkdir(path)
        case "symlink":
            os.symlink("/nonexistent/target", path)
        case "write":
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW), "wb") as file:
                file.write(argument)
        case "read":
            with open(path, "rb") as file:
                return [file.read()]
        case "list":
            return [sorted(os.listdir(path))]
        case "remove":
            (os.rmdir if stat.S_ISDIR(os.lstat(path).st_mode) else os.unlink)(path)
        case "link":
            os.link(path, target, follow_symlinks=False)
        case "rename":
            os.rename(path, target)
        case "exchange":
            mounts.rename2(path, target, mounts.EXCHANGE)
    return True


def snapshot(root):
    """The real tree as {path: (inode, kind, content)}. There must be no rules."""
    found = {}
    for path in root.rglob("*"):
        kind = "symlink" if path.is_symlink() else "dir" if path.is_dir() else "file"
        content = path.read_bytes() if kind == "file" else b""
        found[f"/{path.relative_to(root)}"] = (path.lstat().st_ino, kind, content)
    return found


def assert_rule_7(layers, before, after):
    def levels(tree):
        strictest = {}
        for path, (inode, _, _) in tree.items():
            strictest[inode] = min(strictest.get(inode, WRITE), model.level(layers, "/workspace" + path))
        return strictest

    old, new = levels(before), levels(after)
    assert all(new[inode] <= old[inode] for inode in old.keys() & new.keys())
    for path in before.keys() | after.keys():
        if before.get(path) != after.get(path):
            assert model.level(layers, "/workspace" + path) == WRITE, path
            if path in after and after[path][1] == "symlink":
                assert not model.forbids_symlink(layers, "/workspace" + path), path
    contents = {inode: content for inode, _, content in after.values()}
    assert all(contents.get(inode) == content for inode, _, content in before.values() if old[inode] < WRITE)


def random_layers(rng):
    def glob():
        return "/".join(rng.choices(GLOBS, k=rng.randint(1, 3))) + rng.choice(["", "/**"])

    def rule():
        access = rng.choice(["rw", "ro", "deny", "hidden"])
        more = rng.randint(0, 2) if access in ("deny", "hidden") else 0
        return f"{access} {' except '.join(glob() for _ in range(1 + more))}"

    def layer(name):
        base = rng.choice(["rw **"] * 6 + ["ro **", "rw a/**", "rw */b/**"])
        return mounts.layer(base, *(rule() for _ in range(rng.randint(0, 3))), name=name)

    return tuple(layer(name) for name in rng.choice([[], ["sandbox"], ["sandbox"], ["template", "sandbox"]]))


def random_step(rng, tree):
    def existing():
        return rng.choice(sorted(tree)[1:] or ["/a"])

    def anywhere():
        parents = [path for path in sorted(tree) if tree[path].kind == "dir" and path.count("/") < 3]
        return f"{rng.choice(parents)}/{rng.choice(NAMES)}"

    operation = rng.choice(
        ["mkdir", "write", "rename", "remove"] * 2 + ["symlink", "read", "list", "link", "exchange"]
    )
    if operation in ("mkdir", "write", "symlink"):
        return operation, anywhere(), rng.randbytes(4)
    return operation, existing(), existing() if operation == "exchange" else anywhere()


@pytest.mark.parametrize("seed", range(int(os.environ.get("SANDGATE_TEST_SEEDS", "3"))))
def test_the_mount_agrees_with_the_model_and_holds_rule_7(worker, ws, seed):
    rng, expected = random.Random(seed), Model()
    before, held, outcomes = {}, {}, set()
    try:
        for step in range(1, STEPS + 1):
            operation, path, argument = random_step(rng, expected.tree)
            context = f"step {step}: {operation} {path} {argument!r} under {expected.layers}"
            predicted = getattr(expected, operation)(path, argument)
            try:
                result = perform(ws, operation, path, argument)
            except OSError as error:
                result = False
                outcomes.add(error.errno)
            assert result == predicted if isinstance(predicted, list) else bool(result) == bool(predicted), (
                context
            )
            outcomes.add((operation, bool(result)))
            if operation == "read" and result and expected.tree[path] not in held:
                held[expected.tree[path]] = os.open(f"{ws}{path}", os.O_RDONLY)

            if step % 40 == 0:
                worker.no_rules()
                after = snapshot(ws)  # which also fills the kernel's cache for the next rules to bind
                modelled = {path: (node.kind, node.content) for path, node in expected.tree.items() if path}
                assert {path: facts[1:] for path, facts in after.items()} == modelled, context
                assert_rule_7(expected.layers, before, after)
                before, expected.layers = after, random_layers(rng)
                worker.configure(layers=expected.layers)
                for path, node in expected.tree.items():
                    if node in held:
                        denied = mounts.errno_of(os.pread, held[node], 4, 0) == errno.EACCES
                        assert denied == (expected.access(path) < READ), f"{path} after {context}"
    finally:
        for fd in held.values():
            os.close(fd)
    assert {errno.EACCES, ("rename", True), ("link", True), ("exchange", True)} <= outcomes
