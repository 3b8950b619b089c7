"""An Inspect task whose samples each get a Sandbox. The model has to fix a failing test.

It needs the extra `inspect`, and the key of the model's provider.
usage: inspect eval with_inspect.py --model PROVIDER/MODEL
"""

import pathlib

from inspect_ai import Task, task
from inspect_ai.dataset import Sample
from inspect_ai.scorer import CORRECT, INCORRECT, Score, accuracy, scorer
from inspect_ai.solver import generate, use_tools
from inspect_ai.tool import bash
from inspect_ai.util import SandboxEnvironmentSpec, sandbox

from sandgate.integrations.inspect import SandgateConfig

REPOSITORY = pathlib.Path(__file__).with_name("calculator")


@scorer(metrics=[accuracy()])
def tests_pass():
    async def score(state, target):
        # The model may have changed its copy.
        await sandbox().write_file("test_calculator.py", (REPOSITORY / "test_calculator.py").read_text())
        result = await sandbox().exec(["python", "-m", "unittest"], timeout=60)
        return Score(value=CORRECT if result.success else INCORRECT, explanation=result.stderr)

    return score


@task
def fix_calculator():
    files = {each.name: str(each) for each in REPOSITORY.glob("*.py")}
    config = SandgateConfig(acls={"/workspace/**": "rw", "/workspace/**/.env": "deny"}, delete_after="1h")
    return Task(
        dataset=[Sample("`python -m unittest` fails. Fix the code.", files=files)],
        solver=[use_tools(bash(timeout=60)), generate()],
        scorer=tests_pass(),
        sandbox=SandboxEnvironmentSpec("sandgate", config),
    )
