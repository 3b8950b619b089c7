"""A deepagents agent fixes a failing test. It can change only calculator.py, and cannot read .env.

It needs the extra `deepagents`, and the key of the model's provider.
usage: python with_deepagents.py PROVIDER:MODEL
"""

import pathlib
import sys

from deepagents import create_deep_agent
from deepagents.backends import CompositeBackend

from sandgate import Client
from sandgate.integrations.deepagents import SandgateBackend

REPOSITORY = pathlib.Path(__file__).with_name("calculator")
TASK = "In /workspace, `python -m unittest` fails. Fix the code."
RULES = {"/workspace/**": "ro", "/workspace/calculator.py": "rw", "/workspace/**/.env": "deny"}


def main(model, repository=REPOSITORY):
    with Client() as client:
        client.drives.get_or_create("calculator").upload(repository, "/")
        with client.sandboxes.create(mounts={"/workspace": "calculator"}, acls=RULES) as box:
            # deepagents keeps long results in files, by default in /, where only root may write.
            backend = CompositeBackend(SandgateBackend(box), routes={}, artifacts_root="/tmp")
            agent = create_deep_agent(model=model, backend=backend)
            messages = agent.invoke({"messages": [{"role": "user", "content": TASK}]})["messages"]
            print(messages[-1].text)
            print("The tests pass:", box.run("python -m unittest").ok)
    return messages


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
