import asyncio

import inspect_ai
import pytest
from cluster import support
from cluster.integrations.common import BUG, DENY_RULE, EXAMPLES, FIX, staying
from inspect_ai.dataset import Sample
from inspect_ai.log import read_eval_log
from inspect_ai.model import ModelOutput, ModelUsage, get_model
from inspect_ai.solver import solver
from inspect_ai.util import (
    OutputLimitExceededError,
    SandboxUnavailableError,
    SandboxUserUnsupportedError,
    sandbox,
)
from inspect_ai.util._sandbox import self_check
from inspect_ai.util._sandbox.limits import override_max_exec_output_size

from sandgate import Client
from sandgate.integrations.inspect import SandgateConfig, SandgateEnvironment

# These add an account, which takes root. Others check mode bits, which root passes. So the Sandbox has both.
NEED_ROOT = {"test_exec_as_user", "test_read_file_as_user", "test_write_file_as_user"}
MOCK = "mockllm/model"


@pytest.fixture(scope="module")
def environments(admin, client, loop):
    admin.apply(support.template("two", workspaces=[{"name": "dev"}, {"name": "root", "runAsUser": 0}]))
    client.drives.create("suite")
    config = SandgateConfig(template="two", mounts={"/workspace": "suite"}, workspaces=("dev", "root"))
    made = loop.run(SandgateEnvironment.sample_init("suite", config, {}))
    yield made
    loop.run(SandgateEnvironment.task_cleanup("suite", config, True))


@pytest.mark.parametrize("name", self_check.__all__)
async def test_conformance(environments, name):
    await getattr(self_check, name)(environments["root" if name in NEED_ROOT else "dev"])


async def test_only_root_can_act_as_another_user(environments):
    dev, root = environments["dev"], environments["root"]
    for own in ("dev", "1000"):
        assert (await dev.exec(["id", "-u"], user=own)).stdout == "1000\n"
        script = 'echo $(id -u) $HOME "$1" "$A"; grep CapEff /proc/self/status'
        changed = await root.exec(["sh", "-c", script, "sh", "-l $x"], user=own, env={"A": "a b"})
        assert changed.stdout == "1000 /home/dev -l $x a b\nCapEff:\t0000000000000000\n"
    for other in ("root", "nobody"):
        with pytest.raises(SandboxUserUnsupportedError, match="runAsUser"):
            await dev.read_file("/etc/hostname", user=other)
    with pytest.raises(SandboxUserUnsupportedError, match="/etc/passwd"):
        await root.exec(["true"], user="-l")


async def test_what_a_model_can_cause_is_an_answer_that_inspect_knows(environments):
    dev = environments["dev"]
    with override_max_exec_output_size(1024), pytest.raises(OutputLimitExceededError) as raised:
        await dev.exec(["seq", "10000"])
    assert raised.value.truncated_output.endswith("\n10000\n")
    assert "NUL" in (await dev.exec(["echo", "a\0b"])).stderr
    assert (await dev.exec(["no-such-program"])).returncode == 127
    assert (await dev.exec(["sh", "-c", "/etc/passwd"])).returncode == 126


async def test_the_connection_is_a_command_that_enters(environments):
    command = (await environments["root"].connection(user="dev")).command

    assert (
        support.run("sh", "-c", command.replace(" exec ", " exec -i ", 1), stdin="id -un").stdout == "dev\n"
    )


def evaluate(task, tmp_path, **options):
    (log,) = inspect_ai.eval(task, log_dir=str(tmp_path), display="none", **{"model": MOCK} | options)
    assert log.status == "success", log.error
    return log


def made_by_evals(client):
    return [each for each in staying(client) if each.document["spec"]["template"] != "two"]


def test_an_eval_scores_a_model_that_fixes_the_test(client, tmp_path, monkeypatch):
    commands = "cat .env", f"sed -i 's/{BUG}/{FIX}/' calculator.py"
    turns = [ModelOutput.for_tool_call(MOCK, "bash", {"command": each}) for each in commands]
    turns.append(ModelOutput.from_content(MOCK, "Fixed."))
    for each in turns:
        each.usage = ModelUsage()  # or the mock would download a tokenizer
    monkeypatch.chdir(EXAMPLES)

    log = evaluate("with_inspect.py", tmp_path, model=get_model(MOCK, custom_outputs=turns))

    assert log.results.scores[0].metrics["accuracy"].value == 1
    assert DENY_RULE in next(each.text for each in log.samples[0].messages if each.role == "tool")
    assert read_eval_log(log.location).eval.sandbox.config.acls["/workspace/**/.env"] == "deny"
    assert made_by_evals(client) == []


@solver
def probing(seen):
    async def solve(state, generate):
        script = f"touch {state.sample_id}; echo $GREETING $(ls); touch .env"
        seen.append(await sandbox().exec(["sh", "-c", script]))
        return state

    return solve


def test_samples_are_apart_and_the_cleanup_command_deletes_only_ones_own(
    client, tmp_path, monkeypatch, capsys
):
    (tmp_path / "sandgate.yaml").write_text(
        'template: t\nenv: {GREETING: hello}\nacls: {"/workspace/**": rw, "/workspace/**/.env": deny}\n'
    )
    monkeypatch.chdir(tmp_path)
    seen, samples = [], [Sample("-", id=name, setup="touch prepared") for name in ("a", "b")]

    evaluate(
        inspect_ai.Task(samples, solver=probing(seen), sandbox="sandgate"), tmp_path, sandbox_cleanup=False
    )

    assert sorted(each.stdout for each in seen) == ["hello a prepared\n", "hello b prepared\n"]
    assert all(DENY_RULE in each.stderr for each in seen)
    first, second = (each.name for each in made_by_evals(client))
    assert f"inspect sandbox cleanup sandgate {client.namespace}/{first}" in capsys.readouterr().out

    client.sandboxes.create("unrelated", paused=True, wait=False)
    with Client(as_user="bob") as bob:
        bob.sandboxes.create(
            "bobs", labels={"app.kubernetes.io/managed-by": "inspect"}, paused=True, wait=False
        )
    with pytest.raises(SystemExit, match="no Sandbox unrelated"):
        asyncio.run(SandgateEnvironment.cli_cleanup("unrelated"))
    asyncio.run(SandgateEnvironment.cli_cleanup(f"{client.namespace}/{first}"))
    assert {each.name for each in made_by_evals(client)} == {second, "unrelated", "bobs"}
    # A new process, which has only the entry point to find the provider by.
    assert second in support.run("inspect", "sandbox", "cleanup", "sandgate").stdout
    assert {each.name for each in staying(client)} == {"unrelated", "bobs"}


async def test_a_sandbox_that_is_gone_is_unavailable(client):
    config = SandgateConfig()
    made = await SandgateEnvironment.sample_init("gone", config, {})
    await made["default"].box.delete()

    with pytest.raises(SandboxUnavailableError):
        await made["default"].exec(["true"])
    await SandgateEnvironment.sample_cleanup("gone", config, made, False)
    await SandgateEnvironment.task_cleanup("gone", config, True)
