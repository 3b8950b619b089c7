"""A message that names a command names one that exists."""

import ast
import re

from cluster.support import ROOT
from typer.testing import CliRunner

from sandgate_cli import main

_ADVICE = re.compile(r"(?:`|: )sandgate ([a-z][a-z-]*(?: [a-z][a-z-]*)?)")


def advised():
    for folder in ("core", "cli", "operator", "fuse-agent"):
        for file in (ROOT / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(file.read_text())):
                if isinstance(node, ast.Constant) and isinstance(node.value, str):
                    yield from _ADVICE.findall(node.value)


def exists(words):
    return CliRunner().invoke(main.app, [*words.split(), "--help"]).exit_code == 0


def test_every_command_that_a_message_advises_exists():
    commands = set(advised())

    assert {"logs", "access confirm", "pause"} <= commands
    assert [each for each in commands if not exists(each)] == []
    assert not exists("access absent")
