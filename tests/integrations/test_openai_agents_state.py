import io
import tarfile

import pydantic
import pytest
from agents.sandbox.util.tar_utils import UnsafeTarMemberError

from sandgate.integrations.openai_agents import SandgateSandboxClient, SandgateSandboxClientOptions, _archives


def test_a_misspelt_option_is_refused():
    with pytest.raises(pydantic.ValidationError, match="acl"):
        SandgateSandboxClientOptions(acl={"/workspace/**": "ro"})


def test_a_state_of_the_first_release_is_read():
    options = {"type": "sandgate", "mounts": [{"drive": "d", "mountPoint": "/workspace", "acls": []}]}
    stored = {"type": "sandgate", "snapshot": {"type": "noop", "id": "a"}, "manifest": {}, "options": options}
    stored |= {"namespace": "n", "sandbox": "s", "sandbox_uid": "u", "unsaved": True}

    state = SandgateSandboxClient().deserialize_session_state(stored)

    assert (state.namespace, state.sandbox, state.sandbox_uid, state.unsaved) == ("n", "s", "u", True)
    assert state.options.mounts[0]["acls"] == []


def archive(name, mode=0o644):
    packed, member = io.BytesIO(), tarfile.TarInfo(name)
    member.mode = mode
    with tarfile.open(fileobj=packed, mode="w:gz") as writer:
        writer.addfile(member)
    return io.BytesIO(packed.getvalue())


@pytest.mark.parametrize("name", ["../outside", "/etc/outside"])
def test_a_snapshot_that_leads_out_of_the_workspace_is_refused(name):
    with pytest.raises(UnsafeTarMemberError):
        _archives.checked(archive(name))


def test_a_snapshot_brings_no_setuid_file():
    with _archives.checked(archive("tool", 0o6755)) as copy, tarfile.open(fileobj=copy) as reader:
        assert reader.getmember("tool").mode == 0o755


def test_only_a_harmless_complaint_of_tar_passes():
    assert _archives.is_complete(1, b"tar: ./log: file changed as we read it\n")
    assert not _archives.is_complete(1, b"tar: can't open './a': Permission denied\n")
    assert not _archives.is_complete(1, b"")
    assert not _archives.is_complete(None, b"")
