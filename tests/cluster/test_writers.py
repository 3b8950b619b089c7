"""One writer, its waiters and its readers."""

from cluster import support
from cluster.support import drive, mount, sandbox, template


def test_waiters_are_told_the_holder_and_served_in_order(alice):
    names = ["first", "z", "a", "m"]
    alice.apply(drive(), *(sandbox(name, mount()) for name in names))
    alice.ready("first")
    assert "held by Sandbox first" in alice.reason("m", "DriveInUse")

    for name in names[:-1]:
        alice.ready(name)
        assert alice.get("drive/d")["status"]["writer"]["sandbox"] == name
        alice.sh(name, f"echo {name} >>/workspace/log")
        alice("delete", "sandbox", name, "--wait=false")

    alice.ready("m")
    assert alice.sh("m", "cat /workspace/log").split() == names[:-1]


def test_readers_follow_the_writer_and_cannot_write(alice):
    alice.apply(drive(), sandbox("reader", mount(at="/data")), sandbox("writer", mount()))
    alice.ready("reader", "writer")

    for text in ("one", "two"):
        alice.sh("writer", f"echo {text} >/workspace/f")
        support.eventually(lambda text=text: alice.sh("reader", "cat /data/f", check=False) == text)

    assert alice.denied("reader", "rm /data/f", "Read-only file system")
    alice.until("drive/d", lambda item: item["status"]["readers"] == 1 and item["status"]["usedBytes"] > 0)


def test_two_claims_on_the_same_two_drives_do_not_deadlock(ada):
    paths = [{"name": name, "mountPath": f"/{name}"} for name in ("x", "y")]
    ada.apply(
        template(volumeMounts=paths),
        sandbox("one", mount("a", "/x"), mount("b", "/y")),
        sandbox("two", mount("b", "/x"), mount("a", "/y")),
    )
    ada.apply(drive("a"), drive("b"))

    ada.ready("one")
    ada.reason("two", "DriveInUse")
    ada("delete", "sandbox/one")
    ada.ready("two")


def test_last_writes_reach_the_next_writer_without_a_sync(alice):
    alice.apply(drive(), sandbox("s", mount()))
    alice.ready("s")
    listing = "cd /workspace; find . -type f | sort | xargs sha256sum | sha256sum; stat -c '%i %y' big"
    before = alice.sh(
        "s", f"cd /workspace; cp -r /usr/lib/python3.11/email .; head -c 50M /dev/urandom >big; {listing}"
    )

    alice("delete", "sandbox/s")
    alice.apply(sandbox("s", mount()))

    alice.ready("s")
    assert alice.sh("s", listing) == before


def test_quota_is_live(alice):
    alice.apply(drive(quota="1Mi"), sandbox("s", mount()))
    alice.ready("s")
    write = "head -c 3M /dev/zero | tr '\\0' x >/workspace/f"
    assert alice.denied("s", write, "Disk quota exceeded")

    alice.apply(drive(quota="1Gi"))

    support.eventually(lambda: alice.sh("s", write, check=False) == "")


def test_deleted_drive_is_held_while_mounted_and_its_successor_is_empty(alice):
    alice.apply(drive(), sandbox("s", mount()))
    alice.ready("s")

    alice("delete", "drive/d", "--wait=false")
    assert "pause Sandbox s" in alice.reason("drive/d", "Deleting")
    alice.sh("s", "touch /workspace/old")
    alice.apply(sandbox("late", mount(at="/data")))
    assert "being deleted" in alice.reason("late", "DriveNotFound")
    alice("delete", "sandbox/s")
    support.eventually(lambda: not alice.exists("drive/d"))

    alice.apply(drive())
    alice.ready("late")
    assert alice.sh("late", "ls -A /data") == ""
