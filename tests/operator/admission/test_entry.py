import pytest

from sandgate_operator.admission import entry


@pytest.mark.parametrize("name", ["sgs-a", "sgs-a:80", "https:sgs-a:443", "https:sgs-a:"])
def test_pod_is_found_behind_any_form_of_proxy_name(name):
    assert entry.pod_named(name) == "sgs-a"
