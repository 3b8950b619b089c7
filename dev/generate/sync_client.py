"""The sync client: a class for each async one, with the same signatures, that calls it through a portal."""

import ast
import pathlib
import re
import subprocess
import sys

ROOT = pathlib.Path(__file__).resolve().parents[2]
PATH = "core/sandgate/client/_sync.py"

_SOURCES = (
    "_objects/handle",
    "_commands/handle",
    "_sandbox_files/files",
    "_sandboxes/forward",
    "_sandboxes/sandbox",
    "_sandboxes/collection",
    "_drive_files/watch",
    "_drives/drive",
    "_drives/collection",
    "_secrets",
    "_client",
)
_RENAMED = {
    "__aenter__": "__enter__",
    "__aexit__": "__exit__",
    "__aiter__": "__iter__",
    "__anext__": "__next__",
}
# These hold nothing that belongs to one event loop.
_CONVERTIBLE = "AsyncClient", "AsyncSandbox", "AsyncDrive"
_HEAD = '''"""The sync client. Generated from the async classes by `make generate`, so edit those."""

from __future__ import annotations

from collections.abc import Iterator

from sandgate.client import _portal
'''


def module() -> str:
    imports, classes = [], []
    for source in _SOURCES:
        tree = ast.parse((ROOT / f"core/sandgate/client/{source}.py").read_text())
        public = [
            each for each in tree.body if isinstance(each, ast.ClassDef) and each.name.startswith("Async")
        ]
        classes += [_class(each) for each in public]
        imports += _imports(
            tree, f"sandgate.client.{source.replace('/', '.')}", "\n".join(classes[-len(public) :])
        )
    text = "\n".join([_HEAD, *sorted(set(imports), key=lambda each: (each.startswith("if"), each)), *classes])
    for step in (["check", "--fix-only", "--quiet"], ["format"]):
        command = [sys.executable, "-m", "ruff", *step, "--stdin-filename", PATH]
        text = subprocess.run(
            command, input=text, stdout=subprocess.PIPE, text=True, check=True, cwd=ROOT
        ).stdout
    return text


def _imports(tree: ast.Module, name: str, generated: str) -> list[str]:
    """Whatever the source imports or defines, and the generated classes name in their code."""
    used = {each.id for each in ast.walk(ast.parse(generated)) if isinstance(each, ast.Name)}
    found = []
    for node in tree.body:
        if isinstance(node, ast.ImportFrom):
            found += [
                f"from {node.module} import {each.name}"
                for each in node.names
                if each.name in used and not each.asname
            ]
        elif isinstance(node, ast.Import):
            found += [f"import {each.name}" for each in node.names if each.name in used]
        elif isinstance(node, ast.ClassDef) and node.name in used:
            found.append(f"from {name} import {node.name}")
        elif isinstance(node, ast.If):
            found += ["from typing import TYPE_CHECKING", ast.unparse(node)]
    return found


def _class(source: ast.ClassDef) -> str:
    bases = _synced(", ".join(map(ast.unparse, source.bases)))
    methods = [each for each in source.body if isinstance(each, ast.FunctionDef | ast.AsyncFunctionDef)]
    lines = [
        f"class {_synced(source.name)}({bases}):",
        *_docstring(source, "    "),
        "",
        f"    _inner: {source.name}",
        "",
    ]
    if source.name == "AsyncClient":
        (constructor,) = (each for each in methods if each.name == "__init__")
        lines += [*_heading(constructor), f"        self._inner = AsyncClient({_passed(constructor.args)})"]
    else:
        lines += [f"    def __init__(self, inner: {source.name}) -> None:", "        self._inner = inner"]
    if source.name in _CONVERTIBLE:
        lines += [
            f"    def as_async(self) -> {source.name}:",
            '        """The same, with methods to await in any event loop."""',
            "        return self._inner",
        ]
    for each in methods:
        if not each.name.startswith("_") or each.name in (*_RENAMED, "__repr__"):
            lines += [*_heading(each), *(f"        {line}" for line in _body(each))]
    return "\n".join(lines)


def _heading(method: ast.FunctionDef | ast.AsyncFunctionDef) -> list[str]:
    decorators = ["    @property"] if _is_property(method) else []
    name = _RENAMED.get(method.name, method.name)
    heading = f"    def {name}({ast.unparse(method.args)}) -> {_synced(_returns(method))}:"
    return [*decorators, heading, *_docstring(method, "        ")]


def _body(method: ast.FunctionDef | ast.AsyncFunctionDef) -> list[str]:
    returns, call = _returns(method), f"self._inner.{method.name}"
    call += "" if _is_property(method) else f"({_passed(method.args)})"
    if method.name == "__repr__":
        return ['return repr(self._inner).replace("Async", "", 1)']
    if returns == "Self":
        return ["return self"]
    if returns.startswith("AsyncIterator["):
        return [f"return _portal.iterate({call})"]
    if isinstance(method, ast.AsyncFunctionDef):
        call = f"_portal.call({call})"
    if method.name == "__anext__":
        return [
            "try:",
            f"    return {call}",
            "except StopAsyncIteration:",
            "    raise StopIteration from None",
        ]
    if match := re.fullmatch(r"(?:builtins\.)?list\[Async(\w+)\]", returns):
        return [f"return [{match[1]}(each) for each in {call}]"]
    if returns.startswith("Async"):
        return [f"return {_synced(returns)}({call})"]
    return [call if returns == "None" else f"return {call}"]


def _passed(arguments: ast.arguments) -> str:
    words = [each.arg for each in arguments.args[1:]]
    words += [f"*{arguments.vararg.arg}"] if arguments.vararg else []
    words += [f"{each.arg}={each.arg}" for each in arguments.kwonlyargs]
    words += [f"**{arguments.kwarg.arg}"] if arguments.kwarg else []
    return ", ".join(words)


def _returns(method: ast.FunctionDef | ast.AsyncFunctionDef) -> str:
    assert method.returns, f"{method.name} needs a return type"
    return ast.unparse(method.returns).strip("'")


def _docstring(node: ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef, indent: str) -> list[str]:
    text = ast.get_docstring(node, clean=False)
    return [f'{indent}"""{text}"""'] if text else []


def _is_property(method: ast.FunctionDef | ast.AsyncFunctionDef) -> bool:
    return "property" in map(ast.unparse, method.decorator_list)


def _synced(text: str) -> str:
    return re.sub(r"\bAsync(?=[A-Z])", "", text)
