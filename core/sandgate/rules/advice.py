"""Rules that are valid and take effect, but trip everyday tools."""

import json
import posixpath
import shlex
from collections.abc import Iterable, Iterator, Sequence

import msgspec

from sandgate.rules import lint, pattern, policy, types

# Compiling takes long for a list that is near every limit at once, and this is only advice.
_MOST_BYTES = 8 << 10
_SHOWN_PATHS = 3


class Tracked(msgspec.Struct, frozen=True, kw_only=True):
    """The files of one git repository that the rules deny, or keep read-only."""

    repository: str
    denied: bool
    count: int
    # The first few, from the repository's top, and the rule that decides the first.
    paths: tuple[str, ...]
    rule: str | None


def warnings(rules: Sequence[types.Rule], *, mount_path: str) -> list[lint.Finding]:
    """All that admission warns of, in a list that has no faults."""
    return [*lint.warnings(rules, mount_path=mount_path), *_lone_files(rules, mount_path)]


def _lone_files(rules: Sequence[types.Rule], mount_path: str) -> Iterator[lint.Finding]:
    if sum(len(each.globs) for each in rules) > _MOST_BYTES:
        return
    judge, advised = policy.Policy([types.Layer("", tuple(rules))], mount_path=mount_path), set()
    for index, rule in enumerate(rules):
        path, beside = pattern.example(pattern.parse(rule.path)), f"{posixpath.dirname(rule.path)}/*"
        tried = path, path + b"/x", posixpath.dirname(path) + b"/sedT3mp0f"
        if rule.access == "rw" and path != judge.mount_path and beside not in advised:
            itself, beneath, sibling = (judge.at(each).verdict.level is policy.Level.WRITE for each in tried)
            if itself and not (beneath or sibling):
                advised.add(beside)
                yield lint.Finding(
                    index,
                    f"{lint.quote(rule.path)} is writable but its directory is not, so sed -i, patch "
                    "and editors "
                    "that save through a temporary file fail on it; add "
                    f"{{path: {json.dumps(beside)}, access: rw}}, "
                    "and an ro rule for each file there that must not change",
                )


def tracked(rules: policy.Policy, repository: bytes, paths: Iterable[bytes]) -> list[Tracked]:
    """`paths` are those in the repository's index."""
    top = rules.at(repository)
    own = top.child(b".git").child(b"index").verdict.level
    # With its own files denied git shows nothing, and with them read-only it changes nothing.
    matters = {policy.Level.WRITE: policy.Level.READ, policy.Level.READ: policy.Level.PASS}.get(own)
    found: dict[bool, list[tuple[bytes, policy.Verdict]]] = {True: [], False: []}
    directory, position = b"", top
    for path in paths if matters is not None and not top.all_writable else ():
        parent, _, name = path.rpartition(b"/")
        if parent != directory:
            directory, position = parent, rules.at(repository + b"/" + parent)
        verdict = position.child(name).verdict
        if matters is not None and verdict.level <= matters:
            found[verdict.level < policy.Level.READ].append((path, verdict))
    return [
        Tracked(
            repository=_text(repository),
            denied=denied,
            count=len(each),
            paths=tuple(_text(path) for path, _ in each[:_SHOWN_PATHS]),
            rule=rule.path if (rule := each[0][1].rule) else None,
        )
        for denied, each in found.items()
        if each
    ]


def about_git(found: Tracked, *, names_files: bool) -> str:
    """Without `names_files` it is fit for people who may not enter the Sandbox."""
    where, shown, more = "a repository", "PATH", found.count - len(found.paths)
    files = f"{found.count:,} {'file' if found.count == 1 else 'files'}"
    if names_files:
        where, shown = found.repository, shlex.join(found.paths)
        files = shown + (f" and {more:,} more" if more else "")
    by = f"the rule {found.rule}" if found.rule else "the lack of a rule"
    if not found.denied:
        return (
            f"git tracks {files} in {where}, which {by} keeps read-only. checkout, merge, rebase, "
            "reset and stash "
            "fail when they have to change such a file; make it rw, or keep to commits that leave it alone."
        )
    return (
        f"git tracks {files} in {where}, which {by} denies. Its history is still readable, as with git show, "
        "and stash, reset, rebase, worktree and clone fail. Replace any secret in it, and run there: "
        f"git rm --cached -- {shown}{' ...' * (names_files and more > 0)} && git commit -m Untrack"
    )


def _text(path: bytes) -> str:
    return "".join(c if c.isprintable() else "?" for c in path[:200].decode(errors="replace"))
