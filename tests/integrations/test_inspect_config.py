import pytest

from sandgate import InvalidArgument
from sandgate.integrations.inspect import SandgateConfig, _config, _users

TEXT = 'template: t\nacls:\n  "/workspace/**": rw\n  "/workspace/é": deny\n'
CONFIG = SandgateConfig(template="t", acls={"/workspace/é": "deny", "/workspace/**": "rw"})


def resolve(tmp_path, content):
    (tmp_path / "sandgate.yaml").write_bytes(content)
    return _config.resolve(str(tmp_path / "sandgate.yaml"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_means_the_same(tmp_path, encoding):
    assert {resolve(tmp_path, TEXT.replace("\n", "\r\n").encode(encoding))} == {CONFIG}


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('acl: {"/workspace/**": ro}', "there is no field acl; use .*acls"),
        ('acls:\n"/workspace/**": ro', "acls has no value"),
        ('acls: {"/workspace/a": deny, /workspace/a: rw}', "the key /workspace/a is repeated at line 1"),
        (
            'acls: {"/workspace/**": read}',
            r"acls./workspace/\*\*: Input should be 'rw', 'ro', 'deny' or 'hidden'",
        ),
        ("env: {PORT: 80}", "env.PORT: .*quote"),
        ("template: a\n---\ntemplate: b", "one YAML mapping"),
        ("# nothing", "no mapping"),
        ("[" * 5000, "one YAML mapping"),
    ],
    ids=lambda each: each[:30],
)
def test_a_file_that_might_mean_fewer_rules_is_refused(tmp_path, text, said):
    with pytest.raises(InvalidArgument, match=said):
        resolve(tmp_path, text.encode())


def test_an_account_is_found_by_name_or_uid_among_broken_lines():
    passwd = "# users\n+::::::\nodd:x:²:0::/:/bin/sh\ndev:x:1000:1000::/home/dev:/bin/bash\n"

    assert (
        _users.find(passwd, "dev") == _users.find(passwd, "1000") == _users.Account("dev", 1000, "/home/dev")
    )
    assert [_users.find(passwd, each) for each in ("", "+", "odd", "x")] == [None] * 4
