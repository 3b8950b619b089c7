import asyncio

import pytest
from cluster.integrations.common import BUG, DENY_RULE, DETOURS, FIX, RULES, SECRET, example, is_running
from langchain_core.language_models.fake_chat_models import GenericFakeChatModel
from langchain_core.messages import AIMessage
from langchain_tests.integration_tests import SandboxIntegrationTests

from sandgate import AsyncClient
from sandgate.integrations.deepagents import SandgateBackend

RELATIVE = "deepagents' glob gives absolute paths, and the suite still expects relative ones"
NOT_OURS = {
    "test_glob": RELATIVE,
    "test_glob_basic_pattern": RELATIVE,
    "test_glob_hidden_files_explicitly": RELATIVE,
    "test_glob_with_character_class": RELATIVE,
    "test_glob_with_question_mark": RELATIVE,
    "test_glob_with_directories": "deepagents' glob gives only files, and the suite expects directories",
    "test_write_existing_file_fails": "deepagents' write overwrites, and the suite still expects a refusal",
}


@pytest.fixture(scope="module")
def box(client):
    drive = client.drives.create("project")
    drive.write("/.env", SECRET)
    drive.write("/locked/a.txt", "kept\n")
    return client.sandboxes.create(mounts={"/workspace": "project"}, acls=RULES)


@pytest.fixture
def backend(box):
    return SandgateBackend(box)


class TestConformance(SandboxIntegrationTests):
    @property
    def sandbox_root_dir(self):
        return "/workspace/suite/"

    @pytest.fixture(scope="class")
    @classmethod
    def sandbox(cls, box):
        return SandgateBackend(box)

    @pytest.fixture(autouse=True)
    def expected_failures(self, request):
        if reason := NOT_OURS.get(request.node.name):
            request.applymarker(pytest.mark.xfail(reason=reason, strict=True, raises=AssertionError))


class Scripted(GenericFakeChatModel):
    def bind_tools(self, tools, **options):
        return self


def test_an_agent_fixes_a_failing_test_and_never_sees_the_denied_file(client, repository, capsys):
    calls = {
        "fails": ("execute", {"command": "git log --oneline; python -m unittest"}),
        "read": ("read_file", {"file_path": "/workspace/.env"}),
        "cat": ("execute", {"command": "cat .env"}),
        "detours": ("execute", {"command": DETOURS}),
        "grep": ("grep", {"pattern": "API_TOKEN", "path": "/workspace"}),
        "cheat": ("write_file", {"file_path": "/workspace/test_calculator.py", "content": ""}),
        "long": ("execute", {"command": "seq 100000"}),
        "fix": ("edit_file", {"file_path": "/workspace/calculator.py", "old_string": BUG, "new_string": FIX}),
        "passes": ("execute", {"command": "python -m unittest"}),
    }
    turns = [
        AIMessage("", tool_calls=[{"id": id, "name": tool, "args": args}])
        for id, (tool, args) in calls.items()
    ]

    messages = example("with_deepagents.py")["main"](Scripted(messages=iter([*turns, "Fixed."])), repository)

    seen = {each.tool_call_id: each.text for each in messages if each.type == "tool"}
    assert "Add mean" in seen["fails"]
    assert "FAILED" in seen["fails"]
    assert all(DENY_RULE in seen[each] for each in ("read", "cat", "detours"))
    assert "rule /workspace/** (ro)" in seen["cheat"]
    assert "/tmp/large_tool_results/" in seen["long"]
    assert "\nOK\n" in seen["passes"]
    assert capsys.readouterr().out == "Fixed.\nThe tests pass: True\n"
    assert SECRET not in repr(messages)
    drive = client.drives.get("calculator")
    assert SECRET in drive.read_text("/.env")
    assert BUG not in drive.read_text("/calculator.py")


async def test_the_rules_bind_every_method_and_its_error_names_the_rule(backend):
    assert DENY_RULE in (await backend.aread("/workspace/.env")).error
    assert DENY_RULE in (await backend.adelete("/workspace/.env")).error
    for refused in (
        backend.edit("/workspace/locked/a.txt", "kept", "lost"),
        await backend.awrite("/workspace/locked/new/b.txt", "x"),
        backend.delete("/workspace/locked/a.txt"),
    ):
        assert "rule /workspace/locked/** (ro)" in refused.error
    (download,) = backend.download_files(["/workspace/.env"])
    assert (download.content, download.error) == (None, "permission_denied")
    uploads = backend.upload_files([("/workspace/.env", b""), ("/workspace/fine", b"")])
    assert [each.error for each in uploads] == ["permission_denied", None]
    assert backend.read("/workspace/locked/a.txt").file_data["content"] == "kept"


def test_what_linux_cannot_take_is_an_error_for_the_model(backend):
    assert "NUL" in backend.execute("a\0b").output
    assert "NUL" in backend.grep("a\0b", "/workspace").error


def test_a_timeout_is_no_exit_code_and_leaves_no_process(backend, box):
    response = backend.execute("echo begun; setsid sleep 701 & sleep 701", timeout=1)

    assert response.exit_code is None
    assert response.output.startswith("begun\n[The command was killed")
    assert not is_running(box, 701)


def test_long_output_is_cut_in_the_middle_and_says_so(box):
    response = SandgateBackend(box, max_output=1000).execute("seq 1000000")

    assert (response.truncated, response.exit_code) == (True, 0)
    assert response.output.startswith("1\n2\n")
    assert response.output.endswith("\n1000000\n")
    assert "[6,887,896 bytes are cut here]" in response.output


async def test_it_takes_an_async_sandbox_and_a_cancelled_command_is_killed(box):
    async with AsyncClient() as client:
        backend = SandgateBackend(await client.sandboxes.get(box.name))
        assert backend.execute("echo sync").output == "sync\n"
        call = asyncio.create_task(backend.aexecute("sleep 702"))
        while not is_running(box, 702):
            assert not call.done()
            await asyncio.sleep(0.05)

        call.cancel()
        await asyncio.wait([call])

        assert not is_running(box, 702)


def test_a_result_that_cannot_be_saved_gets_a_warning_with_the_remedy(backend, caplog):
    assert backend.write("/large_tool_results/call", "x").error
    assert "artifacts_root" in caplog.text


def test_an_image_without_python_does_not_look_empty(client):
    with client.sandboxes.create(env={"PATH": "/nowhere"}) as box:
        assert "need python3" in SandgateBackend(box).ls("/etc").error
