import pytest

from hemo_server.local import local_server
from tests.support.models import publish, publish_gate
from tests.support.views import CUFFED, browser, page  # noqa: F401


@pytest.fixture(scope="session")
def registry(tmp_path_factory):
    folder = tmp_path_factory.mktemp("viewed")
    publish(folder, "cuffed", priority=1000, **CUFFED)
    publish_gate(folder)
    return folder


@pytest.fixture(scope="session")
def server(registry):
    with local_server(registry) as address:
        yield address
