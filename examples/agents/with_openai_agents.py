"""An OpenAI Agents SDK agent fixes a failing test. It can change only calculator.py, and cannot read .env.

It needs the extra `openai-agents`, and OPENAI_API_KEY.
usage: python with_openai_agents.py MODEL
"""

import asyncio
import pathlib
import sys

from agents import RunConfig, Runner
from agents.sandbox import SandboxAgent, SandboxRunConfig

from sandgate import AsyncClient
from sandgate.integrations.openai_agents import SandgateSandboxClient, SandgateSandboxClientOptions

REPOSITORY = pathlib.Path(__file__).with_name("calculator")
TASK = "`python -m unittest` fails. Fix the code."
RULES = {"/workspace/**": "ro", "/workspace/calculator.py": "rw", "/workspace/**/.env": "deny"}


async def main(model, repository=REPOSITORY):
    async with AsyncClient() as client:
        drive = await client.drives.get_or_create("calculator")
        await drive.upload(repository, "/")

        sandbox = SandboxRunConfig(
            client=SandgateSandboxClient(client),
            options=SandgateSandboxClientOptions(mounts={"/workspace": "calculator"}, acls=RULES),
        )
        agent = SandboxAgent(name="Fixer", model=model)
        # Traces would send the commands and their output to OpenAI.
        result = await Runner.run(agent, TASK, run_config=RunConfig(sandbox=sandbox, tracing_disabled=True))

        print(result.final_output)
        print(await drive.read_text("/calculator.py"))


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
