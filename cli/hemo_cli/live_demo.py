"""`hemo demo --live`: simulated patients in the ward view, over and over."""

import argparse
from typing import Any

from hemo_cli.watching import run_until_stopped, ward_view
from hemo_client import AsyncClient
from hemo_signals.simulator import Patient, simulate
from hemo_view.ward.replay import replay
from hemo_view.ward.tile import Tile

_SECONDS = 240.0
_CUFFS_AT_S = (10.0, 150.0)
_HEAD_START_S = 24.0  # So that the page opens on pressures, with the first cuff behind it.
_PATIENTS = {
    "Bed 1 · steady": Patient(),
    "Bed 2 · pressure falls": Patient(
        heart_rate_bpm=92, systolic=132, diastolic=76, pressure_fall=(26, 56), seed=1
    ),
    "Bed 3 · probe comes loose": Patient(
        heart_rate_bpm=64, systolic=112, diastolic=66, loose_probe=(34, 64), seed=2
    ),
    "Bed 4 · atrial fibrillation": Patient(
        heart_rate_bpm=98, systolic=141, diastolic=82, rhythm="atrial-fibrillation", seed=3
    ),
}


async def show_ward(target: dict[str, Any], arguments: argparse.Namespace) -> None:
    async def play(name: str) -> None:
        recording = simulate(_PATIENTS[name], seconds=_SECONDS, cuffs_at_s=_CUFFS_AT_S).recording
        while True:
            board.admit(name, tile := Tile(name, is_simulated=True))
            await replay(client, board, tile, iter([recording]), "", head_start_s=_HEAD_START_S)

    async with ward_view(arguments) as (board, announcement), AsyncClient(**target) as client:
        await client.list_models()  # A server that is not there stops the start.
        print("These patients are simulated, so the figures say nothing of accuracy on people.")
        await run_until_stopped(map(play, _PATIENTS), announcement)
