"""Large durable writes go past the page cache, where the file system lets them."""

import errno
import fcntl
import os
import random

import pytest

from sandgate_agent.system import disk

MIB = 1 << 20


@pytest.mark.parametrize("size", [0, MIB - 1, MIB, 3 * MIB + 5])
@pytest.mark.parametrize("fault", [None, "refused", "short", "unaligned"])
def test_a_durable_file_is_whole_whatever_becomes_of_a_direct_write(tmp_path, monkeypatch, size, fault):
    data, real, direct = random.Random(0).randbytes(size), os.pwrite, []

    def pwrite(fd, piece, at):
        if not (fault and fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_DIRECT):
            return real(fd, piece, at)
        direct.append(at)
        if fault == "refused":
            raise OSError(errno.EINVAL, "not here")
        return min(real(fd, piece, at), 8192 if fault == "short" else 100) if at == 0 else real(fd, piece, at)

    monkeypatch.setattr(os, "pwrite", pwrite)
    disk.write_file(str(tmp_path / "file"), data, durable=True)

    assert (tmp_path / "file").read_bytes() == data
    assert bool(direct) == (fault is not None and size >= MIB)
