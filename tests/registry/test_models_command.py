import json

import pytest

from hemo_cli.main import main
from hemo_registry import BUNDLED, Registry
from tests.support.models import publish

SCORES = {"test": {"rmse": 7.25}, "val": [{"source": "icu", "rmse": 8.5}]}


@pytest.fixture
def hemo_models(tmp_path, capsys):
    for _ in range(3):
        publish(tmp_path, scores=SCORES)

    def run(command, code=0):
        assert main(["models", *command.split(), "--registry", str(tmp_path)]) == code
        printed = capsys.readouterr()
        text = printed.out + printed.err
        return json.loads(text) if "--json" in command else " ".join(text.split())

    return run


def test_a_model_is_promoted_rolled_back_and_removed(hemo_models):
    hemo_models("alias toy production 1")
    hemo_models("alias toy candidate 2 --share 0.5")
    assert "toy 1 1, 2, 3 production=1, candidate=2 PPG ABP registry" in hemo_models("list")
    hemo_models("alias toy production 2")
    assert "back at version 1" in hemo_models("rollback toy")
    assert "--delete" in hemo_models("remove toy 2", code=1)
    hemo_models("alias toy candidate --delete")
    hemo_models("remove toy 2")
    hemo_models("remove toy:3")
    row = hemo_models("list --json")[0]
    assert (row["name"], row["versions"], row["aliases"]) == ("toy", [1], {"production": 1})
    assert "alias toy:2 candidate (share 0.5)" in hemo_models("log")
    assert hemo_models("log toy --json")[-1]["action"] == "remove"
    assert hemo_models("verify toy --json") == []


def test_show_gives_the_manifest_scores_and_card(hemo_models):
    text = hemo_models("show toy:2")
    assert all(part in text for part in ("toy:2", "PPG at 125 Hz", "test.rmse = 7.25", "# toy"))
    assert "val: a table, which --json prints" in text
    shown = hemo_models("show toy --json")
    assert (shown["version"], shown["scores"]) == (3, SCORES)


def test_a_candidate_with_no_production_is_pointed_out(hemo_models):
    assert "no production alias" in hemo_models("alias toy candidate 3")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("show tyo", "The models are: toy"),
        ("show toy@stable", "no alias stable"),
        ("alias toy production 9", "Its versions are 1, 2, 3"),
        ("alias toy production", "VERSION or --delete"),
        ("alias toy:1 production 2", "name alone"),
        ("remove toy", "toy:1"),
        ("remove toy -1", "no version -1"),
        ("remove bundled/toy 1", "is bundled"),
        ("rollback tyo", "no model tyo"),
        ("verify tyo", "no model tyo"),
    ],
)
def test_a_mistake_names_its_fix(hemo_models, command, message):
    assert message in hemo_models(command, code=1)


def test_the_bundled_models_are_sound():
    assert Registry(BUNDLED).verify() == []
