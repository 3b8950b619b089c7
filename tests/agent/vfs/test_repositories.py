import random
import subprocess

import pytest

from sandgate_agent.vfs import repositories

NAMES = [b"a", b"dir/.env", b"dir/deeper/" + b"n" * 200, b"dir/two\nlines", b"\xff"]


def index_of(folder, version, algorithm="sha1"):
    def git(*arguments):
        return subprocess.run(
            ["git", "-C", folder, *arguments], capture_output=True, check=True, input=b""
        ).stdout

    git("init", f"--object-format={algorithm}")
    blob = git("hash-object", "-w", "--stdin").strip()
    for name in (*NAMES, b"skipped"):
        git("update-index", "--add", "--cacheinfo", b"100644,%s,%s" % (blob, name))
    git("update-index", "--skip-worktree", "skipped")
    git("update-index", f"--index-version={version}")
    return (folder / ".git/index").read_bytes()


@pytest.mark.parametrize("version", [2, 4])
@pytest.mark.parametrize(("algorithm", "hash_bytes"), [("sha1", 20), ("sha256", 32)])
def test_the_files_of_an_index_that_git_wrote_are_read(tmp_path, version, algorithm, hash_bytes):
    index = index_of(tmp_path, version, algorithm)
    assert list(repositories.tracked_paths(index, hash_bytes=hash_bytes)) == NAMES


@pytest.mark.parametrize("version", [2, 4])
def test_a_damaged_index_only_ends_the_list(tmp_path, version):
    index, rng = index_of(tmp_path, version), random.Random(version)
    for length in range(len(index)):
        found = list(repositories.tracked_paths(index[:length]))
        assert found == NAMES[: len(found)]
    for _ in range(3000):
        damaged = bytearray(index)
        for _ in range(rng.randint(1, 20)):
            damaged[rng.randrange(4, len(index))] = rng.choice([0, 0x40, 0x80, 0xFF, rng.randrange(256)])
        assert all(0 < len(each) <= 4096 for each in repositories.tracked_paths(bytes(damaged)))
