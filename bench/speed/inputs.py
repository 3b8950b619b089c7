"""The files that the workloads start from, all made of Python's standard library."""

import io
import json
import subprocess
import sysconfig
import tarfile
import zipfile
from pathlib import Path

_LEFT_OUT = {"test", "tests", "idle_test", "site-packages", "dist-packages", "__pycache__"}


def make(folder: Path) -> None:
    library = Path(sysconfig.get_path("stdlib"))
    everything = (path.relative_to(library) for path in sorted(library.rglob("*")))
    kept = [
        path
        for path in everything
        if _LEFT_OUT.isdisjoint(path.parts) and path.suffix != ".a" and not (library / path).is_symlink()
    ]
    folder.mkdir()
    with tarfile.open(folder / "tree.tar", "w") as archive:
        for path in kept:
            archive.add(library / path, path, recursive=False)

    packages: dict[str, dict[str, bytes]] = {}
    for path in (each for each in kept if each.suffix == ".py" and len(each.parts) > 1):
        if path.parts[0].isalpha():
            packages.setdefault(f"copy_of_{path.parts[0]}", {})[str(path)] = (library / path).read_bytes()
    for name, files in packages.items():
        _wheel(folder, name, files)
        _npm_package(folder, name, files)
    subprocess.run(["/usr/bin/python3", "-m", "venv", folder / "venv"], check=True)


def _wheel(folder: Path, name: str, files: dict[str, bytes]) -> None:
    about = {
        "METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n",
        "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "RECORD": "",
    }
    with zipfile.ZipFile(folder / f"{name}-1-py3-none-any.whl", "w", zipfile.ZIP_DEFLATED) as wheel:
        for path, content in files.items():
            wheel.writestr(f"{name}/{path}", content)
        for path, text in about.items():
            wheel.writestr(f"{name}-1.dist-info/{path}", text)


def _npm_package(folder: Path, name: str, files: dict[str, bytes]) -> None:
    manifest = json.dumps({"name": name, "version": "1.0.0"}).encode()
    with tarfile.open(folder / f"{name}.tgz", "w:gz") as archive:
        for path, content in (files | {"package.json": manifest}).items():
            member = tarfile.TarInfo(f"package/{path}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))


def rules(count: int) -> list[dict[str, str]]:
    """All of them are in force on every path of the workloads, and refuse none of their calls."""
    kinds = [
        ("**/.env{}", "deny"),
        ("**/*.key{}", "deny"),
        ("**/secrets{}/**", "deny"),
        ("tree/vendor{}/**", "ro"),
        ("*/config{}/*.yaml", "ro"),
    ]
    more = [(kinds[number % len(kinds)], number) for number in range(count - 1)]
    return [
        {"path": "/workspace/**", "access": "rw"},
        *({"path": f"/workspace/{path.format(number)}", "access": access} for (path, access), number in more),
    ]
