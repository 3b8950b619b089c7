import os

import pytest

from sandgate_agent.system import syscalls


@pytest.mark.parametrize("target", ["/outside", "../outside", "../../../outside"])
def test_symlink_in_an_image_cannot_lead_out_of_it(tmp_path, target):
    for directory in ("outside", "image/outside"):
        (tmp_path / directory).mkdir(parents=True)
    (tmp_path / "image/link").symlink_to(target)
    root = os.open(tmp_path / "image", os.O_PATH)

    reached = syscalls.open_directory_within(root, "/link", follow_symlinks=True)

    assert os.path.samestat(os.fstat(reached), (tmp_path / "image/outside").stat())
    os.close(reached)
    os.close(root)
