"""What SELinux and CRI-O do differently, imitated with real files and processes."""

import os
import pathlib
import subprocess

import pytest
from cluster.support import eventually

from sandgate_agent.node.containers import exec_sessions, launcher

pytestmark = pytest.mark.mount


@pytest.mark.parametrize("labelled", [False, True])
def test_with_selinux_no_two_pods_share_a_program(home, monkeypatch, labelled):
    monkeypatch.setitem(launcher._PROGRAMS, "busybox", "/dev/null")
    launcher.install(home)
    if labelled:
        os.setxattr(home / "busybox", "security.selinux", b"system_u:object_r:container_file_t:s0")

    launcher.Channel(home / "pod").create(home)

    assert os.path.samefile(home / "busybox", home / "pod/busybox") != labelled
    assert os.access(home / "pod/busybox", os.X_OK)


@pytest.mark.usefixtures("home")
def test_a_runtimes_process_in_the_pods_cgroup_is_not_taken_for_a_session():
    def child_of(process):
        return int(eventually(pathlib.Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text))

    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    with subprocess.Popen(["unshare", "--pid", "--kill-child", "sleep", "600"], **quiet) as conmon:
        try:
            first = child_of(conmon)
            with subprocess.Popen(
                ["nsenter", f"--target={first}", "--pid", "sleep", "600"], **quiet
            ) as session:
                pod = [conmon.pid, first, child_of(session)]

                exec_sessions.end_connections(lambda: pod, launchers=[first])

                assert session.wait(30) != 0
            assert conmon.poll() is None
        finally:
            conmon.kill()
