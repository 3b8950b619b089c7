"""The file commands against the real file API, with `drive cp` at full size."""

import contextlib
import json
import os
import pathlib
import shutil
import subprocess
import sys

import pytest
import trees
from cluster import support
from cluster.support import system

MIB = 1 << 20


class Memory:
    """What the operators and agents add to their resident size at their peak, as the kernel records it."""

    def __init__(self):
        self._before, self.added = {}, {}

    def begin(self):
        for name, sizes in self._read(reset=True):
            # A new operator is at work before it is first seen, so it is held to the leanest one's start.
            self._before[name] = min(sizes["VmRSS"], self._before.get(name, sizes["VmRSS"]))

    def note(self):
        for name, sizes in self._read(reset=False):
            self.added[name] = max(self.added.get(name, 0), (sizes["VmHWM"] - self._before[name]) / 1024)

    def _read(self, *, reset):
        for component in ("operator", "agent"):
            for pod in support.own_pods(component):
                node, uid = pod["spec"]["nodeName"], pod["metadata"]["uid"].replace("-", ".")
                script = f"""for each in $(grep -ls 'pod{uid}' /proc/[0-9]*/cgroup); do
                    {"echo 5 > ${each%/*}/clear_refs" if reset else ":"}
                    grep -E '^Vm(RSS|HWM)' ${{each%/*}}/status
                done"""
                sizes = {"VmRSS": 0, "VmHWM": 0}
                for line in support.on_node(node, script, check=False).stdout.splitlines():
                    sizes[line[:5]] += int(line.split()[1])
                assert sizes["VmRSS"], f"found no process of the {component} on {node}"
                yield (component if component == "operator" else f"agent on {node}"), sizes


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    # pytest keeps the directories of its last three runs.
    support.run("chmod", "-R", "u+w", tmp_path)
    shutil.rmtree(tmp_path)


@pytest.fixture
def memory(alice):
    """Of a run on the Drive `d`, whose data goes when the bucket is emptied."""
    alice.apply(support.drive(quota="5Gi"))
    alice.ready("drive/d")
    measured = Memory()
    measured.begin()
    return measured


@contextlib.contextmanager
def running(kube, *arguments):
    command = [pathlib.Path(sys.executable).with_name("sandgate"), "drive", *arguments, *kube.command[1:]]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def file_bytes(process):
    """How much it has read or written."""
    assert process.poll() is None, process.communicate()
    counts = dict(
        line.split(": ") for line in pathlib.Path(f"/proc/{process.pid}/io").read_text().splitlines()
    )
    return max(int(counts["rchar"]), int(counts["wchar"]))


def copy_through_a_restart(kube, memory, source, target):
    with running(kube, "cp", source, target) as process:
        support.eventually(lambda: file_bytes(process) > 512 * MIB, what="the copy to get under way")
        memory.note()
        system("delete", "pods", "-l", "app.kubernetes.io/component=operator", "--grace-period=1")
        said, warned = process.communicate()
    print(said, warned)
    assert process.returncode == 0, warned
    assert "trying again" in warned
    support.eventually(support.installation_is_up)
    memory.note()


@pytest.mark.exclusive
def test_a_big_file_goes_in_and_out_through_restarts_of_the_operator(alice, here, memory):
    with (here / "big").open("wb") as file:
        for _ in range(2048):
            file.write(os.urandom(MIB))

    copy_through_a_restart(alice, memory, "big", "d:/big")
    copy_through_a_restart(alice, memory, "d:/big", "back")

    print(memory.added)
    assert trees.describe(here / "back") == trees.describe(here / "big")
    assert max(memory.added.values()) < 100, memory.added


@pytest.mark.exclusive
def test_a_tree_of_20000_files_goes_in_and_out(alice, here, memory):
    for number in range(20_000):
        file = here / f"tree/{number % 20}/{number % 400}/{number}"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(os.urandom(number % 8000))

    print(alice.sandgate("drive", "cp", "tree", "d:/").stdout)
    print(alice.sandgate("drive", "cp", "d:/tree", "back").stdout)

    memory.note()
    print(memory.added)
    assert trees.describe(here / "back") == trees.describe(here / "tree")
    assert max(memory.added.values()) < 100, memory.added


def test_files_are_listed_read_moved_removed_and_watched(alice, bob, here):
    alice.apply(support.drive(permissions=[{"labels": {"team": "web"}, "mode": "read", "path": "/src/a"}]))
    source = trees.awkward(here / "src")
    alice.sandgate("drive", "cp", "src", "d:")
    alice.sandgate("drive", "cp", "d:/src", "back")
    assert trees.describe(here / "back") == trees.describe(source)

    assert "alice" in alice.sandgate("drive", "ls").stdout
    assert r"line\nbreak\x1b[2J" in alice.sandgate("drive", "ls", "d:/src").stdout
    assert alice.sandgate("drive", "cat", "d:/src/nothing", "d:/src/é").stdout == "é"
    assert "--label" in bob.sandgate("drive", "ls", "d", check=False).stderr
    assert bob.sandgate("drive", "cat", "d:/b/deep", "-l", "team=web").stdout == "a/b/deep"

    with running(alice, "watch", "d:/src", "-o", "json") as watch:
        events = map(json.loads, watch.stdout)
        assert next(events)["type"] == "bookmark"
        alice.sandgate("drive", "mv", "d:/src/\udcff", "d:/src/empty")
        alice.sandgate("drive", "rm", "-r", "d:/src/a")
        assert any((each["type"], each["path"]) == ("deleted", "/src/a") for each in events)
    assert r"\xff" in alice.sandgate("drive", "ls", "d:/src/empty").stdout
