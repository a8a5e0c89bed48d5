import argparse
from functools import partial
from pathlib import Path
from typing import get_args

from hemo_cli import printing
from hemo_cli.connection import registry_folder
from hemo_cli.corpus_flags import add_corpus_flags, corpus_of, print_tables, progress_line
from hemo_client import Client
from hemo_registry import Catalog
from hemo_server.local import local_server
from hemo_training.corpus import SPLITS
from hemo_training.errors import TrainingError
from hemo_training.scoring.figures import summarise
from hemo_training.scoring.protocol import Protocol, Readings, population_of, score_cases
from hemo_training.scoring.tables import all_tables
from hemo_view.pages import check_target

EXAMPLE = "hemo evaluate abp --data recordings --split val"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="name, name:version or name@alias")
    parser.add_argument("--registry", metavar="DIR", type=Path, help="a folder of your own models")
    parser.add_argument(
        "--split",
        choices=(*SPLITS, "all"),
        help="default: test, or all if the folder gives no splits",
    )
    parser.add_argument(
        "--readings",
        choices=get_args(Readings),
        default="exact",
        help="simulated from the catheter as they are (default), with a real cuff's error, or none",
    )
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    parser.add_argument("--out", metavar="FILE.html", type=Path, help="a page of tables and plots")
    add_corpus_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.out:
        check_target(arguments.out, (".html",))
    registry = registry_folder(arguments.registry)
    version = Catalog(registry).resolve(arguments.model)
    interface, corpus = version.manifest.interface, corpus_of(arguments)
    split = arguments.split or ("test" if corpus.has_own_splits else "all")
    cases = corpus.cases if split == "all" else corpus.split(split)
    with local_server(registry) as address, Client(address) as client, progress_line() as progress:
        population = population_of(corpus.split("train"), interface, progress)
        estimator = partial(client.estimate, model=arguments.model)
        protocol = Protocol(arguments.readings)
        windows = score_cases(estimator, interface, cases, population, protocol, progress)
    if windows.empty:
        raise TrainingError(
            f"None of the {len(cases)} records in the {split} split has "
            f"{' and '.join(interface.needed_signals)} beside a plausible catheter wave of "
            f"{' or '.join(interface.sites) or 'a site that the model gives'}, for over 32 s."
        )
    groups = summarise(windows)
    if arguments.out:
        from hemo_view.evaluation.page import write_evaluation

        write_evaluation(
            arguments.out,
            windows,
            groups,
            model=version.id,
            split=split,
            readings=arguments.readings,
        )
    if arguments.json:
        about = {"model": str(version.id), "split": split, "readings": arguments.readings}
        printing.print_json({**about, "groups": groups})
        return
    printing.console().print(f"{version.id}, split {split}, {arguments.readings} readings")
    print_tables(table for group in groups for table in all_tables(group))
    if arguments.out:
        printing.console().print(f"\nWrote {arguments.out}", soft_wrap=True)
