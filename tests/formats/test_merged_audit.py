"""An audit log with a merged segment opens, also for a reader of the first release."""

import pathlib
import tarfile

from agent.support import auditing


def test_a_merged_segment_and_the_marker_of_its_hour(tmp_path):
    store = auditing.Store(tmp_path / "store")
    with tarfile.open(pathlib.Path(__file__).with_name("v2") / "merged_audit.tar.gz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(tmp_path)
    wanted = ["/one", "/two"]
    assert [each["path"] for each in auditing.as_first_released(store)] == wanted
    assert auditing.segments.unmerged_hours(store) == []

    store.plant(auditing.BOX, [20_000 * auditing.segments.DAY], "one", path="/one")
    assert [each["path"] for each in store.records()] == wanted
