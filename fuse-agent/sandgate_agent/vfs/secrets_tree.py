"""/run/sandbox: a small read-only tree that any user can read, and that never touches a disk.

A file's inode number comes from its path and its content. New content is therefore a new file: whoever has
the old one open reads the old bytes to the end, and nobody sees a mixture. Removing a path ends every version
of it, open or not.
"""

import hashlib
import os
import stat
import time
from collections.abc import Callable, Iterable, Iterator, Mapping

from sandgate import secrets
from sandgate.names import RUN_PATH
from sandgate.rules import policy
from sandgate_agent.audit.record import recorder
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.ops import reports
from sandgate_agent.protocol import resume_entries
from sandgate_agent.vfs import scope, tree

_SECRETS_PREFIX = f"{secrets.DIRECTORY}/".encode()


class SecretsTree(tree.Tree):
    """Serves files from RAM. An empty one also stands in for a volume that has no Drive."""

    def __init__(self, on_open: Callable[[bytes, tree.Caller], None] = lambda path, caller: None) -> None:
        self._on_open = on_open
        self._nodes: dict[int, resume_entries.SecretsNode] = {}
        self._children: dict[int, dict[bytes, int]] = {}
        self.replace({}, in_use=lambda number: False)

    def replace(self, files: Mapping[str, bytes], *, in_use: Callable[[int], bool]) -> None:
        """Raises ValueError, with nothing changed, if the paths do not make a tree."""
        contents = _with_directories(files)
        nodes: dict[int, resume_entries.SecretsNode] = {}
        children: dict[int, dict[bytes, int]] = {}
        for path, content in sorted(contents.items()):
            number, parent = _number(path, content), _number(path[:-1], None)
            mode = stat.S_IFDIR | 0o755 if content is None else stat.S_IFREG | 0o444
            inode = tree.bare_inode(
                number, mode, parent=parent, size=len(content or b""), time_ns=time.time_ns()
            )
            nodes[number] = self._nodes.get(number) or resume_entries.SecretsNode(inode, path, content)
            if content is None:
                children[number] = {}
            if path:
                children[parent][path[-1]] = number
        for number, old in self._nodes.items():
            if old.content is not None and contents.get(old.path) is not None and in_use(number):
                nodes[number] = old
        self._nodes, self._children = nodes, children

    def nodes(self) -> tuple[resume_entries.SecretsNode, ...]:
        """For `restore`. The present version of a file comes before those that are only still open."""
        return tuple(self._nodes.values())

    def files(self) -> dict[str, bytes]:
        """The files that `replace` was last given."""
        present = (self._nodes[number] for names in self._children.values() for number in names.values())
        return {b"/".join(node.path).decode(): node.content for node in present if node.content is not None}

    def restore(self, nodes: Iterable[resume_entries.SecretsNode]) -> None:
        self._nodes, self._children = {node.inode.ino: node for node in nodes}, {}
        for number, node in self._nodes.items():
            if node.content is None:
                self._children[number] = {}
            if node.path:
                self._children[node.inode.parent].setdefault(node.path[-1], number)

    def is_visible(self, number: int) -> bool:
        return number in self._nodes

    def resolve(self, parent: int, name: bytes) -> int | None:
        return self._children.get(parent, {}).get(name)

    def forget(self, number: int) -> None:
        node = self._nodes.get(number)
        if node and node.path and self.resolve(node.inode.parent, node.path[-1]) != number:
            del self._nodes[number]

    def lookup(self, parent: int, name: bytes, caller: tree.Caller) -> rows.Inode | None:
        number = self.resolve(parent, name)
        return None if number is None else self._node(number).inode

    def getattr(self, number: int, caller: tree.Caller | None) -> rows.Inode:
        return self._node(number).inode

    def directory(self, number: int, caller: tree.Caller | None) -> rows.Inode:
        return self._node(number).inode

    def entries(self, number: int, offset: int, end: int | None) -> Iterator[reports.DirEntry]:
        for position, (name, child) in enumerate(self._children[number].items(), start=rows.FIRST_OFFSET):
            if position > offset:
                yield reports.DirEntry(name, position, self._node(child).inode)

    def open(self, number: int, flags: int, caller: tree.Caller) -> None:
        node = self._node(number)
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            raise tree.read_only()
        self._on_open(b"/".join(node.path), caller)

    def read(self, number: int, offset: int, size: int, caller: tree.Caller | None) -> bytes:
        return (self._node(number).content or b"")[offset : offset + size]

    def _node(self, number: int) -> resume_entries.SecretsNode:
        if number not in self._nodes:
            raise tree.stale()
        return self._nodes[number]


def audited(audit: recorder.Recorder) -> SecretsTree:
    """An empty tree that records the opening of a secret at level Writes, and of any file at level All."""

    def on_open(path: bytes, caller: tree.Caller) -> None:
        if audit.wants_reads or (audit.wants_writes and path.startswith(_SECRETS_PREFIX)):
            full_path = b"%s/%s" % (RUN_PATH.encode(), path)
            audit.record("read", full_path, policy.UNRESTRICTED, caller, allowed=True)

    return SecretsTree(on_open)


def _with_directories(files: Mapping[str, bytes]) -> dict[tuple[bytes, ...], bytes | None]:
    contents: dict[tuple[bytes, ...], bytes | None] = {(): None}
    for text, content in sorted(files.items()):
        path = tuple(text.encode().split(b"/"))
        if not all(map(scope.is_name, path)):
            raise ValueError(f"files: {text!r} is not a clean relative path; write it like identity/token")
        for depth in range(1, len(path)):
            if contents.setdefault(path[:depth], None) is not None:
                raise ValueError(f"files: {text!r} lies beneath another file; rename one of them")
        contents[path] = content
    return contents


def _number(path: tuple[bytes, ...], content: bytes | None) -> int:
    if not path:
        return tree.ROOT
    digest = hashlib.blake2b(b"/".join(path) + (b"" if content is None else b"\0" + content), digest_size=8)
    return tree.ROOT + 1 + int.from_bytes(digest.digest()) % (rows.MAX_INODE - tree.ROOT)
