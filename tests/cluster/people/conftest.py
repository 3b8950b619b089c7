import contextlib
import functools
import os
import pathlib
import shutil
import signal
import subprocess
import sys
import tempfile

import pytest
from cluster import support
from cluster.client.conftest import connect, team  # noqa: F401
from cluster.people.pages import Page
from playwright.sync_api import expect, sync_playwright

SANDGATE = pathlib.Path(sys.executable).with_name("sandgate")


@pytest.fixture(scope="module", autouse=True)
def own_settings(installation, tmp_path_factory):
    """The host key goes here, and not to the home of whoever runs the tests."""
    support.run(support.ROOT / "dev/apt.sh", "chromium", "openssh-client", "rsync", timeout=600)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CONFIG_HOME", str(tmp_path_factory.mktemp("it's 100% odd")))
        patch.delenv("SSH_AUTH_SOCK", raising=False)
        yield


class OpenSsh:
    """The stock programs, with nothing but what `sandgate ssh-config` prints for one user."""

    def __init__(self, kube, folder):
        self.namespace, self.config = kube.namespace, folder / f"config-{kube.user}"
        # Many people have this for every host.
        self.config.write_text(kube.sandgate("ssh-config").stdout + "Host *\n  ForwardAgent yes\n")
        self.env = {"GIT_SSH_COMMAND": f"ssh -F {self.config}", "RSYNC_RSH": f"ssh -F {self.config}"}

    def host(self, sandbox="s", workspace=None):
        return f"{f'{workspace}@' if workspace else ''}{sandbox}.{self.namespace}.sandgate"

    def line(self, program, *arguments):
        return [program, *(["-F", self.config] if program in ("ssh", "scp", "sftp") else []), *arguments]

    def __call__(self, program, *arguments, stdin=b"", check=True):
        done = subprocess.run(
            self.line(program, *arguments),
            input=stdin,
            capture_output=True,
            timeout=support.PATIENCE,
            env=os.environ | self.env,
        )
        assert not check or done.returncode == 0, done.stderr.decode(errors="replace")
        return done


@pytest.fixture(scope="module")
def ssh_as(team, tmp_path_factory):  # noqa: F811
    return lambda user: OpenSsh(team.as_(user), tmp_path_factory.mktemp("ssh"))


@pytest.fixture(scope="module")
def ssh(ssh_as):
    return ssh_as("alice")


@pytest.fixture
def background():
    """Starts programs, which end with the test."""
    started = []

    def start(line, **options):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        started.append(subprocess.Popen(line, **pipes | options))
        return started[-1]

    yield start
    for each in started:
        with each:
            each.terminate()


@pytest.fixture(scope="module")
def chromium():
    """Not for the session: Playwright keeps an event loop running in this thread."""
    path = shutil.which("chromium") or pytest.fail("there is no chromium on the PATH; install it")
    # It looks up no name but the loopback's, so nothing that a page asks for can leave this machine.
    flags = [
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE *.localhost, EXCLUDE 127.0.0.1",
        "--no-proxy-server",
    ]
    with sync_playwright() as playwright:
        expect.set_options(timeout=support.PATIENCE * 1000)
        yield playwright.chromium.launch(executable_path=path, args=[*flags, "--disable-quic"])


@pytest.fixture
def browser(chromium):
    """A profile of its own."""
    with chromium.new_context(viewport={"width": 1200, "height": 760}) as context:
        context.set_default_timeout(support.PATIENCE * 1000)
        yield context


@contextlib.contextmanager
def serving(kube, *arguments, program=SANDGATE, **options):
    """The address that a command prints. It must end at Ctrl-C, and without a traceback."""
    # A background job would ignore SIGINT, and pass that on.
    line = [shutil.which("env"), "--default-signal=INT", program, *arguments, *kube.command[1:]]
    with tempfile.TemporaryFile("w+") as log:
        with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=log, text=True, **options) as process:
            try:
                yield process.stdout.readline().strip() or pytest.fail("it printed no address")
            finally:
                process.send_signal(signal.SIGINT)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(support.PATIENCE)
                process.kill()
                log.seek(0)
                print(said := log.read())
        assert (process.returncode, "Traceback" in said) == (0, False)


@pytest.fixture(scope="module")
def console_of(team):  # noqa: F811
    with contextlib.ExitStack() as held:
        yield functools.cache(lambda user: held.enter_context(serving(team.as_(user), "console")))


@pytest.fixture
def visit(browser, console_of):
    """Opens a page of a user's console."""
    pages = []

    def visit(path="/", user="alice"):
        pages.append(Page(browser, console_of(user).replace("/?", f"{path}?")))
        return pages[-1]

    yield visit
    assert [each.faults for each in pages if each.faults] == []
