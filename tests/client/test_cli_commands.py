"""`run`, `ps`, `logs`, `kill` and `mcp`, as processes where streams and signals matter."""

import json
import pathlib
import signal
import subprocess
import sys

import pytest

SANDGATE = pathlib.Path(sys.executable).with_name("sandgate")


def run(*arguments, stdin=b""):
    done = subprocess.run([SANDGATE, *arguments], input=stdin, capture_output=True, timeout=60)
    return done.returncode, done.stdout, done.stderr


def test_run_passes_bytes_and_the_status(pod, kubeconfig):
    script = r'cat; printf "$A\377" >&2; exit 7'

    assert run("run", "s", "-e", "A=b=c", "sh", "-c", script, stdin=b"\0\xff\r\n") == (
        7,
        b"\0\xff\r\n",
        b"b=c\xff",
    )


def test_a_time_limit_exits_124_and_says_so(pod, kubeconfig):
    said = b"sandgate: the command reached its time limit\n"

    assert run("run", "s", "--time-limit", "0.05", "sleep", "60") == (124, b"", said)


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGPIPE])
def test_a_signal_or_a_reader_that_has_gone_kills_the_command(pod, kubeconfig, ending):
    command = [SANDGATE, "run", "s", "--shell", "while echo more; do sleep 0.05; done"]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)

    def as_in_a_terminal():
        for each in (signal.SIGINT, signal.SIGHUP):
            signal.signal(each, signal.SIG_DFL)

    with subprocess.Popen(command, **streams, preexec_fn=as_in_a_terminal) as process:
        process.stdout.readline()
        process.stdout.close() if ending == signal.SIGPIPE else process.send_signal(ending)

        assert (process.wait(30), process.stderr.read().strip()) == (128 + ending, b"")
    assert pod.only().ending == "Killed"


def test_a_detached_command_is_listed_read_and_killed(pod, box, sandgate):
    id = sandgate("run", "s", "--detach", "--shell", "echo abc; sleep 60 #\x1b[2J").stdout.strip()
    box.files.list()
    pod.kept_from = 1

    heading, row = sandgate("ps", "s").stdout.splitlines()
    assert row.split()[:4] == [id, "dev", "alice", "Detached"]
    assert row[heading.index("COMMAND") :] == r"echo abc; sleep 60 #\x1b[2J"
    assert sandgate("ps", "--all").stdout.splitlines()[2].endswith("   files.list .")
    assert run("logs", "s", id) == (
        0,
        b"bc\n",
        b"warning: 1 bytes of stdout are missing here: they are no longer kept\n",
    )
    assert sandgate("kill", "s", id).stdout == f"command {id} killed\n"
    assert json.loads(sandgate("ps", "s", "-o", "json").stdout)["items"][0]["ending"] == "Killed"


@pytest.mark.parametrize(
    ("line", "status", "said"),
    [
        ("run s", 125, "COMMAND"),
        ("run s --time-limit 0 true", 125, "above 0"),
        ("run s --time-limit nan true", 125, "above 0"),
        ("run s -e A true", 125, "KEY=VALUE"),
        ("run s -e 1=2 true", 125, "not a variable's name"),
        ("run s -c db true", 125, "choose from dev"),
        ("run s --shell a b", 125, "one script"),
        ("run typo true", 125, "kubectl get sandboxes"),
        ("kill s typo", 1, "sandgate ps s"),
        ("logs s typo", 1, "sandgate ps s"),
        ("mcp s --template t", 2, "leave out SANDBOX"),
        ("mcp --template typo", 1, "kubectl get sandboxtemplates"),
        ("drive create d --quota lots", 2, "20Gi"),
        ("drive create d --permit team=a:write", 2, "LABELS[:MODE[:PATH]]"),
    ],
)
def test_a_mistake_starts_nothing_and_says_what_to_do(pod, sandgate, line, status, said):
    assert said in sandgate(*line.split(), status=status).stderr
    assert pod.processes == {}
