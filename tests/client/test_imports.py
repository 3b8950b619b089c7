"""What importing the client costs, who does not pay it, and what it promises."""

import inspect
import re
import subprocess
import sys

import pytest
from cluster.support import ROOT, run

import sandgate

POSIX_ONLY = "fcntl grp posix pty pwd readline resource syslog termios tty uvloop".split()  # noqa: SIM905
# Each import statement in Sandgate's own modules. The standard library and aiohttp guard their own.
REFUSING = f"""
import builtins, pkgutil, sys
usual = builtins.__import__
def refusing(name, globals=None, *rest, **more):
    is_ours = (globals or {{}}).get("__name__", "").startswith("sandgate")
    if is_ours and name.partition(".")[0] in {POSIX_ONLY}:
        sys.exit(f"{{globals['__name__']}} imports {{name}}")
    return usual(name, globals, *rest, **more)
builtins.__import__ = refusing
import asyncio, pathlib, shutil, subprocess, tempfile
for name in {POSIX_ONLY}:
    if name != "posix":
        sys.modules[name] = None
import sandgate.client, sandgate_cli.main
for each in pkgutil.walk_packages(sandgate.client.__path__, "sandgate.client."):
    __import__(each.name)
print(sandgate.Client.__name__)
"""


def python(script):
    return run(sys.executable, "-c", script).stdout


def test_neither_the_client_nor_its_libraries_need_a_module_that_windows_lacks():
    assert python(REFUSING) == "Client\n"


@pytest.mark.parametrize("package", ["sandgate_agent", "sandgate_operator"])
def test_the_servers_never_load_the_client(package):
    script = f"""
import pkgutil, sys, {package} as top
for each in pkgutil.walk_packages(top.__path__, "{package}."):
    __import__(each.name)
print(*sys.modules)
"""
    loaded = python(script).split()

    assert "sandgate.names" in loaded
    assert [each for each in loaded if each.startswith(("sandgate.client", "sandgate.integrations"))] == []


def test_errors_can_be_named_without_loading_the_client():
    assert python("import sys; from sandgate import Error; print('asyncio' in sys.modules)") == "False\n"


def test_every_public_name_exists_and_both_clients_have_the_same_signatures():
    public = {name: getattr(sandgate, name) for name in sandgate.__all__}
    pairs = [(kind, public[name[5:]]) for name, kind in public.items() if name.startswith("Async")]

    def methods(kind):
        found = inspect.getmembers(kind, lambda each: inspect.isfunction(each) or isinstance(each, property))
        return {
            name: [
                (p.name, p.kind, p.default)
                for p in inspect.signature(getattr(each, "fget", each)).parameters.values()
            ]
            for name, each in found
            if not name.startswith("_") and name != "as_async"
        }

    assert len(pairs) == 11
    for asynchronous, blocking in pairs:
        assert methods(asynchronous) == methods(blocking)


def test_the_reference_names_every_method():
    page = (ROOT / "docs/reference/client.md").read_text()
    classes = [getattr(sandgate, name[5:]) for name in sandgate.__all__ if name.startswith("Async")]

    names = {name for kind in classes for name in dir(kind) if not name.startswith("_")}
    assert {name for name in names if not re.search(rf"[`.]{name}\b", page)} == set()


def test_a_users_type_checker_sees_real_signatures(tmp_path):
    (tmp_path / "user.py").write_text("""
from sandgate import AsyncClient, Client

with Client() as client, client.sandboxes.create(template="t", mounts={"/w": client.drives.get("d")}) as box:
    reveal_type(box.run("true").stdout_bytes)
    box.run("true", timeut=1)
    client.sandboxes.create(acl={})

async def main() -> None:
    async with AsyncClient() as client, client.sandboxes.create() as box:
        reveal_type(await box.files.read_text("f"))
        async for change in (await client.drives.get("d")).watch():
            reveal_type(change.path)
""")
    # The libraries below the client are not what is checked, and take a minute to read.
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\nfollow_imports = silent\n"
        "[mypy-kubernetes.*,aiohttp.*,pydantic.*,yarl.*]\nfollow_imports = skip\n"
    )
    command = [sys.executable, "-m", "mypy", "user.py"]

    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout

    assert re.findall(r'Revealed type is "(?:builtins\.)?(.*)"', said) == ["bytes", "str", "str"], said
    assert re.findall(r'error: Unexpected keyword argument "(\w+)"', said) == ["timeut", "acl"]
    assert "Found 2 errors" in said


def test_a_client_that_is_never_closed_prints_nothing(api, kubeconfig):
    script = """
import asyncio, os, sandgate
sandgate.Client().sandboxes.list()
client = sandgate.Client()
for _ in range(2):
    asyncio.run(client.as_async().sandboxes.list())
client.sandboxes.list()
if not os.fork():
    os._exit(len(client.sandboxes.list()) + 7)
assert os.waitstatus_to_exitcode(os.wait()[1]) == 7
client.sandboxes.list()
"""
    done = run(sys.executable, "-W", "ignore::DeprecationWarning", "-c", script, timeout=60)

    assert (done.stdout, done.stderr, len(api.requests)) == ("", "", 6)
