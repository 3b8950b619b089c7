"""Running the scripts in one workspace, and understanding what they say."""

import builtins
import dataclasses
import errno
import secrets
import stat
import sys
from collections.abc import Sequence

from sandgate import commands
from sandgate.client import _tasks
from sandgate.client._commands import inputs, request, results
from sandgate.client._commands.execution import Execution
from sandgate.client._commands.results import Kept, Result
from sandgate.client._files import entry, paths
from sandgate.client._files.entry import Entry
from sandgate.client._files.errors import FileError
from sandgate.client._objects.resource import Resource
from sandgate.client._sandbox_files import scripts
from sandgate.client._text import plain
from sandgate.client.errors import ApiError, Error, NotReady

_TYPES = {stat.S_IFREG: entry.FILE, stat.S_IFDIR: entry.DIRECTORY, stat.S_IFLNK: entry.SYMLINK}
_DEEPEST = 1_000_000
_KEPT_NAME_BYTES = 200


@dataclasses.dataclass(frozen=True)
class Workspace:
    sandbox: Resource
    name: str | None

    def shown(self, path: bytes) -> str:
        return f"{self.sandbox.name}:{paths.shown(path)}"

    def execution(self, script: str, *given: bytes | str, input: inputs.Input | None = None) -> Execution:
        """Paths are given as bytes, and other arguments as str."""
        # The rules may deny the usual directory, which matters only to a relative path.
        is_relative = any(isinstance(each, bytes) and not each.startswith(b"/") for each in given)
        start = request.build(
            scripts.arguments(script, *given),
            cwd=None if is_relative else "/",
            env={"LC_ALL": "C"},
            label=commands.FILE_LABEL,
        )
        return Execution(self.sandbox, self.name, start, input)

    async def call(
        self, script: str, path: bytes, *more: bytes | str, input: inputs.Input | None = None
    ) -> bytes:
        return output(await self.execution(script, path, *more, input=input).run(Kept(sys.maxsize)), path)

    async def stat(self, path: bytes, *, follow: bool) -> Entry:
        separator = _separator()
        found = _entries(await self.call("stat", path, separator, "-L" if follow else ""), separator)
        if len(found) != 1:
            raise _garbled()
        return found[0]

    async def find(self, path: bytes) -> Entry | None:
        """It follows symlinks."""
        try:
            return await self.stat(path, follow=True)
        except FileError as error:
            if error.number != errno.ENOENT:
                raise
        return None

    async def list(self, path: bytes, *, recursive: bool) -> list[Entry]:
        separator = _separator()
        execution = self.execution("list", path, separator, str(_DEEPEST if recursive else 1))
        return await self._listed(execution, path, separator)

    async def names(self, path: bytes) -> builtins.list[bytes]:
        """With `describe`, for showing a large directory a page at a time."""
        return sorted((await self.call("names", path)).split(b"\0")[:-1])

    async def describe(self, path: bytes, names: Sequence[bytes]) -> builtins.list[Entry]:
        separator, listed = _separator(), b"".join(b"./%b\0" % each for each in names)
        execution = self.execution("describe", path, separator, input=listed)
        return await self._listed(execution, path, separator) if names else []

    async def _listed(self, execution: Execution, path: bytes, separator: str) -> builtins.list[Entry]:
        result = await execution.run(Kept(sys.maxsize))
        # A name that goes between the listing and its `stat` is no fault.
        vanished = {number for number, _ in scripts.complaints(result.stderr_bytes)} == {errno.ENOENT}
        if vanished and result.exit_code and result.stderr_bytes.startswith((b"stat: ", b"find: ")):
            result = dataclasses.replace(result, exit_code=0)
        found = _entries(output(result, path), separator)
        found.sort(key=lambda each: each.path.split(b"/"))
        return [dataclasses.replace(each, path=paths.join(path, each.path[2:])) for each in found]

    async def write(
        self, path: bytes, data: inputs.Input, *, mode: int | None = None, mtime: int | None = None
    ) -> None:
        # It ends as the file's name does, so that a rule for *.py allows it too.
        temporary = b".sandgate-%s-%s" % (secrets.token_hex(4).encode(), paths.name(path)[-_KEPT_NAME_BYTES:])
        parent, stamp = (
            paths.parent(path),
            ("" if mode is None else f"{mode:o}", "" if mtime is None else str(mtime)),
        )
        whole, rest = inputs.split(data)
        arguments = parent, temporary.decode(errors="surrogateescape"), *stamp
        try:
            if rest is None:
                await self.call("write", path, *arguments, input=whole)
                return
            said = await self.call("stage", path, *arguments, input=rest)
            staged = said.removeprefix(b"copy:")
            await self.call("commit", path, staged, "" if staged == said else "copy", *stamp)
        except BaseException as error:
            # A script that fails clears up after itself, but one that is killed cannot.
            if not (
                isinstance(error, ApiError | NotReady)
                or (isinstance(error, FileError) and error.path == path)
            ):
                litter = [paths.join(each, temporary) for each in (parent, *scripts.STAGING_FOLDERS)]
                removal = self.execution("discard", *litter).run(Kept(0))
                await _tasks.clean_up(removal, what=f"remove {self.shown(litter[0])}")
            raise


def output(result: Result, path: bytes) -> bytes:
    """What a script printed, if it succeeded and nothing is missing."""
    if not result.ok:
        raise failure(result, path)
    if result.stdout_cut:
        raise Error(f"part of {paths.shown(path)} was dropped on its way; try again", reason="OutputCut")
    return result.stdout_bytes


def failure(result: Result, path: bytes) -> Error:
    if result.ending != "Exited":
        said = f"the call on {paths.shown(path)} {results.ENDINGS[result.ending]}; try again"
        return Error(said, reason=result.ending)
    found = scripts.complaints(result.stderr_bytes)
    # The last line's end is the program's own, whatever the names hold. It may follow from a denial.
    number, words = found[-1] if found else (errno.EIO, plain(result.stderr.strip()[-300:]))
    if result.denials and number in (errno.EACCES, errno.EROFS, errno.ENOENT, errno.ENOTEMPTY, errno.EIO):
        number, words = errno.EROFS if number == errno.EROFS else errno.EACCES, _denied(result.denials, path)
        return FileError(words, number, path, result.denials)
    return FileError(words or f"it failed with status {result.exit_code}", number, path)


def _denied(denials: Sequence[commands.Denial], path: bytes) -> str:
    wanted = path.removeprefix(b".").decode(errors="replace")
    denial = next((each for each in reversed(denials) if each.path.endswith(wanted)), denials[-1])
    if denial.rule:
        why = f"the {denial.layer}'s rule {denial.rule} ({denial.access}) refuses"
    elif denial.layer in ("template", "sandbox"):
        why = f"no rule of the {denial.layer} allows"
    else:
        why = "the Drive's grant refuses" if denial.layer == "drive" else "the path rules refuse"
    return plain(f"Permission denied: {why} {denial.operation} on {denial.path}")


def _separator() -> str:
    """`stat` cannot print a NUL, and a symlink's target can hold any other byte."""
    return f"/{secrets.token_hex(8)}/"


def _entries(printed: bytes, separator: str) -> list[Entry]:
    *parts, end = printed.split(separator.encode())
    try:
        found = [
            _entry(facts.removeprefix(b"\n"), quoted)
            for facts, quoted in zip(parts[::2], parts[1::2], strict=True)
        ]
    except (OverflowError, ValueError) as error:
        raise _garbled() from error
    if end.strip():
        raise _garbled()
    return found


def _entry(facts: bytes, quoted: bytes) -> Entry:
    bits, size, mtime, uid, gid, path = facts.split(b" ", 5)
    kind = _TYPES.get(stat.S_IFMT(mode := int(bits, 16)), "other")
    target = quoted.removeprefix(b"'%s' -> '" % path)[:-1] if kind == entry.SYMLINK else b""
    return Entry(path, kind, int(size), stat.S_IMODE(mode), int(mtime) * 10**9, target, int(uid), int(gid))


def _garbled() -> Error:
    return Error("something in the Sandbox garbled the answer; try again", reason="BadAnswer")
