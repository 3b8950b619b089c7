"""Sandboxes keep their promises while faults happen. `make soak` runs this with a longer schedule."""

import os
import urllib.parse

import pytest
from cluster import support
from cluster.bucket.faults import disks, installation
from cluster.bucket.faults.fleet import Fleet
from cluster.bucket.faults.run import Run
from cluster.bucket.faults.schedule import Schedule
from cluster.support import drive, mount, sandbox

SCHEDULE = Schedule.from_environment(os.environ)


@pytest.fixture(scope="module")
def small_disks(bucket):
    support.wait_for_namespaces()
    with disks.small_disks():
        yield
        support.wait_for_namespaces()


@pytest.fixture
def fleet(small_disks, organisation):
    with installation.second_image():
        made = Fleet(organisation())
        try:
            yield made
        finally:
            made.logs.keep_only({})
            made.admin("delete", "namespace", made.admin.namespace, "--timeout=200s")


@pytest.mark.timeout(0 if SCHEDULE.is_soak else 1200)
def test_faults_cost_no_more_than_is_promised(bucket, fleet):
    print(f"\nseed {SCHEDULE.seed}", flush=True)
    fleet.start()
    run = Run(fleet, urllib.parse.urlsplit(bucket.variables["AWS_ENDPOINT_URL"]))

    try:
        complaints = run.through(SCHEDULE)
        assert not complaints, "\n".join([f"{len(complaints)} complaints:", *complaints[:30]])
    except BaseException as error:
        error.add_note(f"SEED={SCHEDULE.seed}, and the faults so far: {run.history()}")
        raise
    finally:
        print(run.report(), flush=True)


def test_sandbox_that_writes_without_end_is_refused_and_its_neighbour_works(small_disks, only_on, alice):
    only_on("node1")
    alice.apply(drive(), sandbox("greedy"), sandbox("neighbour", mount()))
    alice.ready("greedy", "neighbour")
    work = "head -c 5M /dev/urandom >/workspace/f; sync /workspace/f; echo works"
    disks.shrink("node1", to_mib=1000)
    try:
        assert alice.denied("greedy", "cat /dev/urandom >/workspace/f", "No space left on device")

        assert alice.sh("neighbour", work) == "works"
        assert alice.sh("greedy", f"rm /workspace/f; {work}") == "works"
    finally:
        disks.free("node1")
