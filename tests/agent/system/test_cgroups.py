import pytest

from sandgate_agent.system import cgroups

UID = "0b5a3c1e-1111-2222-3333-444455556666"
ESCAPED = UID.replace("-", "_")


@pytest.mark.parametrize(
    "path",
    [
        f"kubepods/besteffort/pod{UID}",
        f"kubepods.slice/kubepods-pod{ESCAPED}.slice",
        f"kubelet.slice/kubelet-kubepods.slice/kubelet-kubepods-burstable.slice/kubelet-kubepods-burstable-pod{ESCAPED}.slice",
    ],
)
def test_pods_cgroup_is_found_under_either_driver(tmp_path, path):
    (tmp_path / path).mkdir(parents=True)
    # Another pod can name a cgroup of its own anything.
    (tmp_path / f"pod{UID.replace('0', 'f')}" / f"pod{UID}").mkdir(parents=True)

    assert cgroups.of_pod(tmp_path, UID).path == tmp_path / path
