import sys

import pytest
from cluster.support import ROOT, run

FRAMEWORKS = {"mcp": "mcp", "deepagents": "deepagents", "inspect": "inspect_ai", "openai_agents": "agents"}


@pytest.mark.parametrize(("integration", "framework"), FRAMEWORKS.items())
def test_a_missing_extra_says_what_to_install(integration, framework):
    program = f"import sys; sys.modules[{framework!r}] = None; import sandgate.integrations.{integration}"

    last = run(sys.executable, "-c", program, check=False).stderr.splitlines()[-1]

    assert last.startswith("ImportError")
    assert last.endswith(f"pip install 'sandgate[{integration.replace('_', '-')}]'")


def test_the_client_loads_no_framework():
    program = "import sys, sandgate.integrations; from sandgate import *; print(*sys.modules)"

    loaded = run(sys.executable, "-c", program).stdout.split()

    assert "sandgate.client" in loaded
    assert not set(FRAMEWORKS.values()) & set(loaded)


def test_the_image_has_no_framework():
    pinned = {line.partition("==")[0] for line in (ROOT / "requirements/image.txt").read_text().splitlines()}

    assert "kopf" in pinned
    assert not pinned & {"mcp", "deepagents", "inspect-ai", "openai-agents", "langchain-core"}
