"""Real programs live on a Drive, offline, and find their work as they left it on the next node."""

import io
import json
import os
import pathlib
import random
import sys
import tarfile
import zipfile

import pytest
from agent.support import mounts
from agent.support.mounts import put
from msgspec.structs import replace

from sandgate_agent.drive.format import rows

pytestmark = pytest.mark.mount


@pytest.fixture
def sh(drive, tools):
    """Runs a script on the Drive. The home directory, and so every cache, is there too."""
    (drive.path / "home").mkdir()
    drive.worker.rules("rw **", "deny **/.env")  # which must not get in their way
    settings = mounts.OFFLINE | {"PATH": tools, "HOME": str(drive.path / "home")}

    def run(script, user=None):
        done = mounts.run("sh", "-ec", script, cwd=drive.path, env=settings, user=user, check=False, wait=300)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip()

    return run


def make_node_project(root):
    manifest = {"name": "greet", "version": "1.0.0", "bin": {"greet": "cli.js"}}
    files = {
        "package.json": json.dumps(manifest),
        "index.js": "module.exports = 'hello'",
        "cli.js": "#!/usr/bin/env node\nconsole.log(require('./index.js'))",
    }
    with tarfile.open(root / "greet.tgz", "w:gz") as archive:
        for name, text in files.items():
            member = tarfile.TarInfo(f"package/{name}")
            member.size = len(text)
            archive.addfile(member, io.BytesIO(text.encode()))
    put(root, {"package.json": json.dumps({"name": "app", "dependencies": {"greet": "file:greet.tgz"}})})


def make_wheel(root):
    files = {
        "greet.py": "def main():\n    print('hello')\n",
        "greet-1.0.dist-info/METADATA": "Metadata-Version: 2.1\nName: greet\nVersion: 1.0\n",
        "greet-1.0.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "greet-1.0.dist-info/entry_points.txt": "[console_scripts]\ngreet = greet:main\n",
    }
    record = "greet-1.0.dist-info/RECORD"
    with zipfile.ZipFile(root / "greet-1.0-py3-none-any.whl", "w") as wheel:
        for name, text in (files | {record: "".join(f"{name},,\n" for name in (*files, record))}).items():
            wheel.writestr(name, text)


def stored(home):
    return {file: file.stat().st_size for file in (home / "store").rglob("*") if file.is_file()}


def test_git_owns_the_root_writes_its_read_only_packs_and_rehashes_nothing_after_a_move(drive, sh):
    def git(script):
        drive.worker.configure(at=drive.path, uid=mounts.USER, gid=mounts.USER)
        return sh(script, user=mounts.USER)

    # Git always rehashes a file that is as new as the index, so these are made older.
    git("""mkdir src; for n in $(seq 50); do seq $n > src/$n; done; touch -d 2020-01-01 src/*
        git init -q; git add src; git -c user.name=Test -c user.email=test@example.com commit -qm First
        git gc -q""")
    assert git("stat -c %a .git/objects/pack/*.pack") == "444"
    drive.move()
    audit = drive.worker.audit = replace(drive.worker.audit, level="All")
    assert git("git status --porcelain src; git fsck --strict; cat src/1") == "1"
    opened = {
        record["path"]
        for record in mounts.read_records(pathlib.Path(audit.file))
        if record["operation"] == "read" and record["path"].startswith("/workspace/src/")
    }
    assert opened == {"/workspace/src/1"}


def test_sqlite_in_wal_mode_loses_nothing_from_two_processes_at_once(drive, sh):
    program = """
import sqlite3, sys
db = sqlite3.connect("db", timeout=60, isolation_level=None)
for statement in sys.argv[2:] * int(sys.argv[1]):
    print(*db.execute(statement).fetchone() or ())
"""
    put(drive.path, {"sql.py": program})
    sql = f"{sys.executable} sql.py"
    assert sh(f"{sql} 1 'pragma journal_mode=wal' 'create table t (n unique, pad)'") == "wal"
    insert = f"{sql} 200 'insert into t select count(*), randomblob(3000) from t'"
    sh(f"{insert} & other=$!; {insert}; wait $other")
    drive.move()
    assert sh(f"{sql} 1 'select count(*), max(n) from t' 'pragma integrity_check'") == "400 399\nok"


def test_npm_installs_a_command_that_runs_after_a_move(drive, sh):
    make_node_project(drive.path)
    sh("npm install")
    drive.move()
    assert (drive.path / "node_modules/.bin/greet").is_symlink()
    assert sh("node_modules/.bin/greet; npm ci --silent; node_modules/.bin/greet") == "hello\nhello"


def test_pnpm_links_from_its_store_and_the_links_survive_a_move(drive, sh):
    make_node_project(drive.path)
    sh("pnpm install")
    drive.move()
    assert (drive.path / "node_modules/greet").is_symlink()
    assert (drive.path / "node_modules/greet/index.js").stat().st_nlink == 2
    assert sh("node_modules/.bin/greet") == "hello"
    assert sh("rm -r node_modules; pnpm install --frozen-lockfile -s; node_modules/.bin/greet") == "hello"


def test_uv_links_from_its_cache_and_its_venv_runs_after_a_move(drive, sh):
    make_wheel(drive.path)
    sh("uv venv; uv pip install --python .venv --link-mode hardlink greet-*.whl")
    drive.move()
    (module,) = drive.path.glob(".venv/lib/*/site-packages/greet.py")
    assert (module.stat().st_nlink, sh(".venv/bin/greet")) == (2, "hello")


def test_a_venv_that_pip_filled_runs_after_a_move(drive, sh):
    make_wheel(drive.path)
    sh("/usr/bin/python3 -m venv venv; venv/bin/pip install greet-*.whl")
    drive.move()
    assert sh("venv/bin/greet; venv/bin/pip uninstall -qy greet; test ! -e venv/bin/greet") == "hello"


def test_cargo_rebuilds_only_what_changed_and_its_binary_runs_after_a_move(drive, sh):
    package = '[package]\nname = "{}"\nversion = "1.0.0"\nedition = "2021"\n'
    files = {
        "Cargo.toml": package.format("app") + '[dependencies]\ngreet = { path = "greet" }\n',
        "src/main.rs": 'fn main() { println!("{}", greet::word()) }',
        "greet/Cargo.toml": package.format("greet"),
        "greet/src/lib.rs": 'pub fn word() -> &\'static str { "hello" }',
    }
    put(drive.path, files)
    sh("cargo build")
    drive.move()
    assert ((drive.path / "target/debug/app").stat().st_nlink, sh("target/debug/app")) == (2, "hello")
    assert "Compiling" not in sh("cargo build 2>&1")
    assert sh("sed -i s/hello/again/ greet/src/lib.rs; cargo run -q") == "again"


def test_a_compiled_binary_and_its_library_run_after_a_move(drive, sh):
    put(drive.path, {"word.c": 'char *word = "hello";'})
    put(drive.path, {"main.c": "#include <stdio.h>\nextern char *word; int main() { puts(word); }"})
    sh("cc -shared -fPIC -o libword.so word.c; cc -o main main.c -L. -lword -Wl,-rpath,'$ORIGIN'")
    drive.move()
    assert sh("./main") == "hello"


def test_a_stamp_that_is_touched_after_a_write_is_never_older(drive):
    put(drive.path, {"stamp": ""})
    with open(drive.path / "built", "wb", 0) as built:
        for _ in range(200):
            built.write(b"x")
            os.utime(drive.path / "stamp")
            assert os.stat(drive.path / "stamp").st_mtime_ns >= os.fstat(built.fileno()).st_mtime_ns


def test_one_byte_changed_1000_times_in_64_mib_uploads_chunks_and_not_the_file(drive, home):
    rng = random.Random(0)
    content = bytearray(rng.randbytes(64 << 20))
    (drive.path / "big").write_bytes(content)
    drive.publish()
    before = stored(home)
    with open(drive.path / "big", "r+b", 0) as file:
        for count in range(1, 1001):
            content[40_000_000] = count % 251
            os.pwrite(file.fileno(), bytes([count % 251]), 40_000_000)
            os.fsync(file.fileno())
            if count % 100 == 0:
                drive.publish()
    # A commit has one chunk and a few pages. A slow machine makes more commits, of one pack each.
    added = [size for file, size in stored(home).items() if file not in before]
    assert 10 * rows.CHUNK <= sum(added) < len(added) * (rows.CHUNK + 20_000)
    assert len(added) < 250
    drive.move()
    same = (drive.path / "big").read_bytes() == content
    assert same


def test_posix_fallocate_extends_a_file_and_keeps_its_content(drive):
    with open(drive.path / "file", "w+b", 0) as file:
        file.write(b"kept")
        os.posix_fallocate(file.fileno(), 0, 1 << 20)
    drive.move()
    assert (drive.path / "file").read_bytes() == b"kept".ljust(1 << 20, b"\0")


def test_deleting_while_listing_5000_entries_misses_none(drive):
    for number in range(5000):
        os.mknod(drive.path / f"file-{number}")
    drive.move()
    deleted = [os.unlink(entry.path) for entry in os.scandir(drive.path)]
    assert (len(deleted), os.listdir(drive.path)) == (5000, [])
