import pytest

from hemo_cli.main import main
from tests.support.corpora import write_ward


@pytest.fixture(scope="session")
def ward(tmp_path_factory):
    return write_ward(tmp_path_factory.mktemp("ward"))


@pytest.fixture
def registry(tmp_path):
    return tmp_path / "registry"


@pytest.fixture
def hemo_train(tmp_path, registry):
    """Run `hemo train` into this test's registry, and return its exit status."""

    def run(recipe, data, *flags, steps=2):
        places = ("--data", data, "--registry", registry, "--checkpoints", tmp_path / "runs")
        return main([str(word) for word in ("train", recipe, "--steps", steps, *places, *flags)])

    return run
