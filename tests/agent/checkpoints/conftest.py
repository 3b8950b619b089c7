import pytest
from agent.support import overlays


@pytest.fixture
def host(home):
    with overlays.OverlayHost() as made:
        yield made
