"""The tar archives in which the SDK keeps a workspace."""

import asyncio
import copy
import io
import re
import shutil
import stat
import tarfile
import tempfile
from collections.abc import Iterable
from pathlib import PurePath
from typing import IO, Any, cast

from agents.sandbox.util import tar_utils

from sandgate import AsyncSandbox, Error, Output, Result
from sandgate.integrations import _notes

# GNU tar exits 1 after these, which a busy background process causes. The archive is sound.
_HARMLESS = (b"file changed as we read it", b"File removed before we read it", b"socket ignored")


async def pack(box: AsyncSandbox, root: str, *, without: Iterable[PurePath]) -> io.IOBase:
    with tempfile.TemporaryFile() as packed:

        def keep(piece: Output) -> None:
            if piece.cut:
                raise Error("part of the archive was dropped on its way; try again", reason="OutputCut")
            if piece.stream == "stdout":
                packed.write(piece.data)

        result = await _tar(box, root, "-c", *_exclusions(without), ".", on_output=keep)
        if result.stderr_cut or not is_complete(result.exit_code, result.stderr_bytes):
            raise _failure(result)
        packed.seek(0)
        return await asyncio.to_thread(portable, packed)


async def unpack(box: AsyncSandbox, root: str, source: IO[bytes]) -> None:
    with await asyncio.to_thread(checked, source) as archive:
        await box.files.mkdir(root)
        result = await _tar(box, root, "-x", "-p", "-o", input=archive)
    if not result.ok:
        raise _failure(result)


async def _tar(box: AsyncSandbox, root: str, *args: str, **options: Any) -> Result:
    """The image's own, since busybox's cannot fill a directory that is read-only."""
    return await box.run(
        ["tar", "-f", "-", *args], cwd=root, env={"LC_ALL": "C"}, max_output=1 << 16, **options
    )


def _failure(result: Result) -> Error:
    return Error(_notes.appended(f"tar failed: {result.stderr[-2000:]}", _notes.about(result)))


def _exclusions(paths: Iterable[PurePath]) -> list[str]:
    """Options for tar that leave out just these relative paths."""
    return sorted("--exclude=./" + re.sub(r"[\\*?\[]", r"\\\g<0>", each.as_posix()) for each in paths)


def is_complete(exit_code: int | None, stderr: bytes) -> bool:
    complaints = stderr.splitlines()
    return exit_code == 0 or (
        exit_code == 1 and bool(complaints) and all(each.endswith(_HARMLESS) for each in complaints)
    )


def portable(source: IO[bytes] | None) -> io.IOBase:
    """A copy that the SDK takes back: hard links become files, and FIFOs, devices and setuid bits go.

    With no source it is an empty archive. The caller closes it.
    """
    copied = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        with tarfile.open(fileobj=copied, mode="w") as writer:
            if source is not None:
                with tarfile.open(fileobj=source, mode="r:*") as reader:
                    _copy(reader, writer)
        copied.seek(0)
    except BaseException:
        copied.close()
        raise
    return cast(io.IOBase, copied)


def checked(source: IO[bytes]) -> io.IOBase:
    """A copy to unpack, if it passes the SDK's checks. The caller closes it."""
    with tempfile.TemporaryFile() as spooled:
        shutil.copyfileobj(source, spooled)
        spooled.seek(0)
        with tarfile.open(fileobj=spooled) as reader:
            tar_utils.validate_tarfile(reader)
        spooled.seek(0)
        return portable(spooled)


def _copy(reader: tarfile.TarFile, writer: tarfile.TarFile) -> None:
    for member in reader.getmembers():
        if member.name == ".":
            continue  # the root may be a mount, whose mode and times are not the workspace's to set
        original = reader.getmember(member.linkname) if member.islnk() else member
        entry = copy.copy(original)
        entry.name, entry.pax_headers = member.name, {}
        if original.isreg():
            entry.type, entry.mode = tarfile.REGTYPE, entry.mode & ~(stat.S_ISUID | stat.S_ISGID)
            writer.addfile(entry, reader.extractfile(original))
        elif original.isdir() or original.issym():
            writer.addfile(entry)
