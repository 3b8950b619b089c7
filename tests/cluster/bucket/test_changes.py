"""Undos and merges on a bucket, beside crashes and the collector."""

import concurrent.futures
import os

import pytest
from cluster import support
from cluster.test_outliving import kill

import sandgate

FILES = 1500
WRITE = "for d in $0; do for n in $(seq {count}); do echo {text} >$d/$n; done; done"
READ = "cat /workspace/* /second/* | sort | uniq -c"


@pytest.fixture
def client(alice):
    options = {"namespace": alice.namespace, "as_user": "alice", "wait_timeout": support.PATIENCE}
    with sandgate.Client(kubeconfig=support.KUBECONFIG, **options) as made:
        yield made


def write(box, text, *folders):
    box.run(["sh", "-c", WRITE.format(count=FILES, text=text), " ".join(folders)], check=True)


def restart_operators():
    support.system(
        "delete", "pod", "-l", "app.kubernetes.io/component=operator", "--force", "--grace-period=0"
    )


@pytest.mark.exclusive
def test_an_undo_of_two_drives_and_a_merge_are_whole_whoever_is_killed(ada, alice, bucket, client):
    paths = [{"name": name, "mountPath": f"/{name}"} for name in ("workspace", "second")]
    ada.apply(support.template("two", volumeMounts=paths))
    drives = {each["mountPath"]: client.drives.create(each["name"]) for each in paths}
    box = client.sandboxes.create("s", template="two", mounts=drives)
    pod = alice.get("pod", alice.status()["podName"])
    write(box, "old", *drives)
    mark = box.mark()
    support.replace_crashed_agents()

    def head(drive):
        return bytes(bucket.objects.get(f"namespaces/{alice.namespace}/drives/{drive}/head").bytes())

    def texts():
        return box.run(READ, check=True).stdout.split()

    # Nothing asks again, so the node alone has to finish what it began.
    route = f"/apis/data.sandgate.dev/v1alpha1/namespaces/{alice.namespace}/sandboxes/s/undo"
    with concurrent.futures.ThreadPoolExecutor() as pool:
        for victim in ("worker", "agent"):
            write(box, "new", *drives)
            box.mark()
            first = head("workspace")
            asked = pool.submit(
                alice, "create", "--raw", route, "-f", "-", stdin=f'{{"mark": "{mark.id}"}}', check=False
            )
            while head("workspace") == first:
                assert not asked.done() or head("workspace") != first, asked.result().stderr
            kill(pod, victim)
            asked.result()
            support.eventually(lambda: texts() == [str(2 * FILES), "old"], what=texts)

        drafter = client.sandboxes.create(mounts={"/workspace": "workspace"}, draft=True)
        write(drafter, "merged", "/workspace")
        alice.apply(support.manifest("DriveMerge", "m", {"from": drafter.draft, "into": "workspace"}))
        restart_operators()
        support.installation_is_up()
        alice.ready("drivemerge/m")
        assert texts() == [str(FILES), "merged", str(FILES), "old"]

        write(drafter, "again", "/workspace")
        merging = pool.submit(drives["/workspace"].merge, drafter.draft)
        support.eventually(lambda: len(list(box.audit(operation="merge"))) > 1)
        kill(pod, "worker")
        merging.result()
        assert texts() == [str(FILES), "again", str(FILES), "old"]
    support.assert_same_pod(alice, pod)
    assert [each.verify().faults for each in drives.values()] == [(), ()]


def test_collection_keeps_what_marks_and_drafts_need_and_frees_it_afterwards(
    alice, bucket, client, reinstall
):
    drive = client.drives.create("d")
    drive.write("/data", data := os.urandom(1 << 20))
    box = client.sandboxes.create(mounts={"/workspace": drive})
    drafter = client.sandboxes.create(mounts={"/workspace": drive}, draft=True)
    box.run("rm data", check=True)
    drafter.run("rm data", check=True)
    drafter.delete()

    def kept(folder):
        return bucket.keys(f"namespaces/{alice.namespace}/{folder}")

    reinstall(**{"store.collectEvery": "2s"})
    support.eventually(lambda: len(kept("marks")) == 1)

    box.undo("start")
    assert (box.files.read("/workspace/data"), len(client.drives.diff(drafter.draft).changes)) == (data, 1)
    box.delete()
    client.drives.get(drafter.draft).delete()
    support.eventually(lambda: not kept("marks") and not kept("ancestry"))
    assert support.system.get("configmap/sandgate-collection")["data"]["faults"] == ""
