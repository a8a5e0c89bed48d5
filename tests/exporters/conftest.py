import pytest


@pytest.fixture
def workdir(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HEMO_REGISTRY", str(tmp_path / "registry"))
    return tmp_path
