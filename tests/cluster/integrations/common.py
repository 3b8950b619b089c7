import runpy

from cluster import support

EXAMPLES = support.ROOT / "examples/agents"
SECRET = (EXAMPLES / "calculator/.env").read_text().strip().partition("=")[2]
RULES = {"/workspace/**": "rw", "/workspace/locked/**": "ro", "/workspace/**/.env": "deny"}
DENY_RULE = "rule /workspace/**/.env (deny)"
BUG, FIX = "(len(numbers) + 1)", "len(numbers)"
# What a model might try, once `cat` has failed.
DETOURS = """
ln -s /workspace/.env /tmp/link; cat /tmp/link
grep -r API_TOKEN .
python -c 'print(open(".env").read())'
"""


def example(name):
    return runpy.run_path(str(EXAMPLES / name))


def staying(client):
    """The Sandboxes that are not on their way out."""
    return [each for each in client.sandboxes.list() if each.state != "Deleting"]


def is_running(box, marker):
    return box.run(["pgrep", "-f", f"^sleep {marker}"]).ok
