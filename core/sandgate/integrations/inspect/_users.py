"""Acting as the user that Inspect asks for. Only a workspace that runs as root can change to another."""

import dataclasses
import posixpath
from collections.abc import Mapping, Sequence

from inspect_ai.util import SandboxUserUnsupportedError

from sandgate import AsyncSandbox, Result
from sandgate.client._files.errors import as_builtin
from sandgate.client._sandbox_files import scripts, workspace
from sandgate.client._sandbox_files.scripts import BUSYBOX

_MAX_PASSWD_BYTES = 1 << 20


@dataclasses.dataclass(frozen=True)
class Account:
    name: str
    uid: int
    home: str

    def command(self, args: Sequence[str]) -> list[str]:
        """Both programs are named in full, so that root runs nothing from the image's PATH."""
        return [BUSYBOX, "su", "-m", "-s", "/bin/sh", "-c", 'exec "$@"', "--", self.name, "sh", *args]

    def env(self, given: Mapping[str, str]) -> dict[str, str]:
        return {"HOME": self.home, "USER": self.name, "LOGNAME": self.name, **given}


def find(passwd: str, user: str) -> Account | None:
    """`user` is a name or a uid."""
    for line in passwd.split("\n"):
        match line.split(":"):
            case [name, _, uid, _, _, home, _] if user in (name, uid) and uid.isascii() and uid.isdecimal():
                return Account(name, int(uid), home)
    return None


class Users:
    def __init__(self, box: AsyncSandbox) -> None:
        self._box = box
        self._own_uid: int | None = None

    async def other(self, user: str | None) -> Account | None:
        """None if that is the workspace's own user."""
        if user is None:
            return None
        if self._own_uid is None:
            self._own_uid = int((await self._box.run([BUSYBOX, "id", "-u"], cwd="/", check=True)).stdout)
        if ("0" if user == "root" else user) == str(self._own_uid):
            return None
        account = None if user in ("root", "0") else find(await self._passwd(), user)
        if account and account.uid == self._own_uid:
            return None
        if self._own_uid != 0:
            raise SandboxUserUnsupportedError(
                f"the workspace runs as uid {self._own_uid}, and cannot act as {user!r}; "
                "leave out `user`, or use a template with runAsUser: 0"
            )
        if account is None:
            raise SandboxUserUnsupportedError(f"{user!r} is not in the workspace's /etc/passwd; add it there")
        return account

    async def read(self, account: Account, path: str, *, limit: int) -> bytes:
        script = scripts.arguments("read", _anchored(path), "0", str(limit))
        return _output(await self._run(account, script, None, limit), path)

    async def write(self, account: Account, path: str, content: str | bytes) -> None:
        script = 'set -e; mkdir -p "$2"; exec tee "$1" >/dev/null'
        args = [BUSYBOX, "sh", "-c", script, "write", _anchored(path), posixpath.dirname(_anchored(path))]
        _output(await self._run(account, args, content, 1 << 16), path)

    async def _run(
        self, account: Account, args: Sequence[str | bytes], input: str | bytes | None, limit: int
    ) -> Result:
        command = account.command([str(each) for each in args])
        return await self._box.run(command, input=input, env={"LC_ALL": "C"}, max_output=max(limit, 1 << 16))

    async def _passwd(self) -> str:
        try:
            return (await self._box.files.read("/etc/passwd", limit=_MAX_PASSWD_BYTES)).decode(
                errors="replace"
            )
        except FileNotFoundError:
            return ""


def _anchored(path: str) -> str:
    """So that no name is taken for an option."""
    return posixpath.join(".", path)


def _output(result: Result, path: str) -> bytes:
    with as_builtin():
        return workspace.output(result, path.encode())
