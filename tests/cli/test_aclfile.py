import pytest

from sandgate.rules.types import Rule
from sandgate_cli.readers import aclfile, yamlfile

TEXT = '# Rules\n- {path: "/workspace/**", access: rw}\n- path: /workspace/clé\n  access: deny\n'
RULES = (Rule("/workspace/**", "rw"), Rule("/workspace/clé", "deny"))


@pytest.fixture
def read(tmp_path):
    def read(content):
        file = tmp_path / "acls.yaml"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return aclfile.read(file, mount_path="/workspace")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_are_read_as_people_save_them(read, encoding, newline):
    assert read(TEXT.replace("\n", newline).encode(encoding)) == (RULES, [])


def test_empty_documents_and_anchors_are_fine(read):
    text = "- &a {path: /workspace/**, access: rw}\n- {<<: *a, path: /workspace/clé, access: deny}\n"
    assert read(f"---\n---\n{text}---\n") == (RULES, [])


def test_an_empty_list_is_a_layer_that_denies_everything(read):
    assert read("[]") == ((), [])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", ":1: it holds no rules"),
        ("# all commented out\n", ":1: it holds no rules"),
        ("acls:\n- {path: /workspace, access: rw}", ":1: expected a list of rules"),
        ("[]\n---\n[]", ":3: a second document"),
        ("- path:\xa0/workspace\n  access: rw", ":1: YAML does not take a no-break space"),
        ("- /workspace/**", ":1: expected a rule"),
        ("- path: /workspace\n  acess: ro", ":2: unknown key 'acess'; did you mean 'access'?"),
        ("- path: /workspace\n  access: deny\n  access: rw", ":3: the key 'access' is repeated from line 2"),
        ("- path: /workspace\n  access:", ":1: the rule has no access"),
        ("- path: /workspace\n  access: no", ":2: unknown access 'no'; use rw, ro, deny or hidden"),
        (
            "- access: deny\n  path: **/.env",
            ":2: YAML reads a leading * as an alias; put the value in double",
        ),
        ("- access: deny\n  path: *env", ":2: YAML reads a leading * as an alias"),
        ("- access: deny\n  path: [/workspace/a]", ":2: path must be one string"),
        (
            "- access: deny\n  path: |\n    /workspace/a\n",
            ":2: the path '/workspace/a\\n' starts or ends with",
        ),
        ('- access: deny\n  path: "/workspace/\\*"', ":2: in double quotes YAML reads \\ as an escape"),
        ("- access: deny\n\tpath: /workspace", ":2: YAML does not allow a tab"),
        ("- access: deny\r\n  path: /data/**", ':2: "/data/**": it reaches outside the mount'),
        (TEXT.encode("cp1252"), ":3: the byte 0xe9 is not UTF-8; save the file as UTF-8"),
    ],
)
def test_a_fault_gets_its_line_and_the_remedy(read, content, words):
    with pytest.raises(yamlfile.Invalid) as caught:
        read(content)
    assert f"acls.yaml{words}" in str(caught.value)


def test_a_rule_that_can_never_take_effect_is_warned_of(read):
    _, [warning] = read(TEXT + "- {path: /workspace/clé/a, access: ro}")
    assert "acls.yaml:5: warning:" in warning


def test_reading_stops_soon_after_the_limit(read):
    # What follows is not even YAML, so this shows that it is never read.
    with pytest.raises(yamlfile.Invalid, match=r":1: there are over 1,024 rules and the limit is 256"):
        read("- {path: /workspace/a, access: rw}\n" * 100_000 + "]")
