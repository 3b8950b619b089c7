import json
import threading

import pytest
from cli import apiserver

from sandgate.client import _audit
from sandgate.client._sandbox_files import scripts
from sandgate_cli.output import denials


def record(path="/w/.env", **fields):
    usual = {
        "time": "2020-01-01T00:00:00.000000Z",
        "sandbox": "s",
        "operation": "lookup",
        "verdict": "denied",
    }
    why = {"layer": "sandbox", "access": "deny", "rule": "/w/*"}
    return usual | why | {"path": path, "uid": 1000, "command": "cat", "count": 1} | fields


def mark(cursor, *, done=False, **more):
    return {"kind": "Cursor", "cursor": cursor, "done": done} | more


@pytest.fixture
def answers(api, monkeypatch):
    """One for each request: lines, the status of a failure, or None for silence."""
    script, usual, over = [], apiserver.Handler.do_GET, threading.Event()

    def serve(handler):
        if "/audit" not in handler.path:
            return usual(handler)
        api.requests.append(handler)
        answer = script.pop(0)
        if answer is None:
            return over.wait()
        if isinstance(answer, int):
            return handler.answer({"message": "not now"}, answer)
        handler.send_response(200)
        handler.end_headers()
        lines = (each if isinstance(each, str) else json.dumps(each) + "\n" for each in answer)
        return handler.wfile.write("".join(lines).encode())

    monkeypatch.setattr(apiserver.Handler, "do_GET", serve)
    monkeypatch.setattr(_audit, "RETRY_SECONDS", 0)
    yield script
    over.set()


def test_table_says_who_what_how_often_and_why(sandgate, api, answers):
    entry = {"time": record()["time"], "sandbox": "s", "operation": "exec", "verdict": "denied", "count": 1}
    rows = [
        record(count=1200),
        record("/w/a", target="/w/b", operation="rename", verdict="allowed"),
        entry | {"path": None, "user": "bob", "rule": "it is Private"},
        entry | {"path": None, "summary": True, "count": 7},
    ]
    answers.append([*rows, mark("1", done=True, warning="node2 lags")])
    done = sandgate("audit", "--denied", "--since=1h", "--until=2020-01-01T01:00+01:00", "--tail=4")

    assert [line[22:] for line in done.stdout.splitlines()] == [
        "SANDBOX   VERDICT   OPERATION   WHO              WHAT",
        "s         denied    lookup      cat (uid 1000)   /w/.env x1,200 [sandbox: deny /w/*]",
        "s         allowed   rename      cat (uid 1000)   /w/a -> /w/b",
        "s         denied    exec        bob              [it is Private]",
        "s         denied    exec        -                (paths not kept) x7",
    ]
    assert "node2 lags" in done.stderr
    assert api.requests[0].path.endswith(
        "/sandboxes/-/audit?verdict=denied&since=1h&until=2020-01-01T00%3A00%3A00%2B00%3A00&tail=4"
    )


def test_follow_resumes_from_the_last_cursor_with_no_repeat(sandgate, api, answers):
    answers += [
        [record("/1"), mark("a"), record("/2"), '{"cut'],
        503,
        [record("/2"), mark("b")],
        [record("/3"), mark("c", done=True)],
    ]
    shown = sandgate("audit", "s", "--follow", "-o", "json").stdout
    assert [json.loads(line)["path"] for line in shown.splitlines()] == ["/1", "/2", "/3"]
    assert [each.path.partition("cursor=")[2] for each in api.requests] == ["", "a", "a", "b"]


def test_follow_stops_when_the_right_to_read_is_gone(sandgate, answers):
    answers += [[mark("a")], 403]
    assert "not now" in sandgate("audit", "s", "--follow", status=1).stderr


@pytest.mark.parametrize("line", ["audit s", "audit s -o json", "audit s -o yaml", "status s"])
def test_no_control_character_reaches_the_terminal(sandgate, api, answers, line):
    odd = "a\x1b]0;title\x07\r\x9b\x7f\u202e\nforged"
    api.add("sandboxes", "s")
    answers.append([record(odd, command=odd, target=odd, rule=odd), mark("a", done=True, warning=odd)])
    shown = sandgate(*line.split()).output_bytes.decode()
    assert "title" in shown
    assert shown.replace("\n", "").isprintable()
    assert "\nforged" not in shown


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        ([record(), mark("a", done=True)], "lookup   cat (uid 1000)   /w/.env"),
        ([mark("a", done=True)], "none in the last 24 hours"),
        ([mark("a", done=True, warning="node2 lags")], "there may be more"),
        (403, "only its owner and admins"),
        (503, "not known now"),
        (None, "not known now"),
    ],
)
def test_status_shows_denials_or_why_not(sandgate, api, answers, monkeypatch, answer, said):
    if answer is None:
        monkeypatch.setattr(denials, "PATIENCE", 0.1)
    api.add("sandboxes", "s")
    answers.append(answer)
    assert said in sandgate("status", "s").stdout.partition("Recent denials:")[2]


def test_commands_are_shown_with_their_arguments_and_endings(sandgate, answers):
    def of(operation, **fields):
        usual = {"time": record()["time"], "sandbox": "s", "verdict": "allowed", "count": 1, "path": None}
        return usual | {"operation": operation, "user": "bob"} | fields

    shown = {
        "c1 git commit -m 'a b' (in /w)": of(
            "run", commandId="c1", args=["git", "commit", "-m", "a b"], cwd="/w"
        ),
        "c1 make | tail ...": of("run", commandId="c1", args=["make | tail"], shell=True, argsCut=True),
        "c2 files.read /w/a": of(
            "run", commandId="c2", args=scripts.arguments("read", "/w/a", "0", ""), label="file", cwd="/"
        ),
        "c3 rm -r /w": of("run", commandId="c3", args=["rm", "-r", "/w"], label="file"),
        "c1 (arguments withheld)": of("run", commandId="c1", argsWithheld=True),
        "c1 Exited 3 after 0.25s": of("exit", commandId="c1", ending="Exited", exitCode=3, duration=0.25),
        "c1 TimedOut after 1m": of("exit", commandId="c1", ending="TimedOut", exitCode=None, duration=60),
        "(an exec) Exited 0 after 1.00s": of("exit", exitCode=0, duration=1),
        "c1": of("kill", commandId="c1"),
        "(the list of commands)": of("logs"),
        "[it is Private]": of("logs", verdict="denied", rule="it is Private"),
        "/w/.env [sandbox: deny /w/*] (command c1)": record(commandId="c1"),
    }
    answers.append([*shown.values(), mark("a", done=True)])

    heading, *rows = sandgate("audit", "s").stdout.splitlines()

    assert [row[heading.index("WHAT") :] for row in rows] == list(shown)
