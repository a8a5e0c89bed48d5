"""`hemo demo`."""

import argparse

import numpy as np

from hemo_cli import connection, printing
from hemo_cli.readings import show_reading
from hemo_cli.summary import Summary, show_pressures
from hemo_client import Client
from hemo_signals.simulator import Patient, Simulation, simulate

EXAMPLE = "hemo demo"

_SECONDS = 224.0
_CUFFS_AT_S = (10.0, 130.0)
_FALL_S = (64.0, 104.0)
_LOOSE_PROBE_S = (162.0, 188.0)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    connection.add_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    patient = Patient(pressure_fall=_FALL_S, loose_probe=_LOOSE_PROBE_S)
    simulation = simulate(patient, seconds=_SECONDS, cuffs_at_s=_CUFFS_AT_S)
    summary = Summary()
    with connection.server_for(arguments) as target, Client(**target) as client:
        summary.add(client.estimate(simulation.recording))
    if arguments.json:
        printing.print_json({"simulated": True, **summary.as_json()})
        return
    out = printing.console()
    cuffs = ", then ".join(map(show_reading, simulation.recording.readings))
    out.print(
        "This patient is simulated, so the figures say nothing of accuracy on people.",
        f"  ECG, pleth and cuff went to a real gRPC server at {target['address']}.",
        f"  Cuff: {cuffs}.",
        "  The pressure falls from {:g} to {:g} s.".format(*_FALL_S),
        "  The probe hangs loose from {:g} to {:g} s.".format(*_LOOSE_PROBE_S),
        sep="\n",
    )
    summary.show(truth=lambda start_s, end_s: _true_pressures(simulation, start_s, end_s))
    out.print("\nNext, a recording of your own: hemo estimate FILE --cuff 120/80@10 --out abp.csv")


def _true_pressures(simulation: Simulation, start_s: float, end_s: float) -> str:
    abp, peaks_s = simulation.recording.references["ABP"], simulation.r_peaks_s
    edges_s = peaks_s[(peaks_s >= start_s) & (peaks_s < end_s)]
    beats = np.split(abp.samples, np.searchsorted(abp.times_s, edges_s))[1:-1]
    return show_pressures(*np.median([(b.max(), b.min(), b.mean()) for b in beats], axis=0))
