import argparse
import sys
from collections.abc import Callable
from pathlib import Path

from hemo_cli import printing
from hemo_cli.corpus_flags import add_corpus_flags, corpus_of, print_tables, progress_line
from hemo_registry import default_registry_path
from hemo_registry.references import check_alias, check_name
from hemo_training.recipes import RECIPES
from hemo_training.scoring.tables import error_table

EXAMPLE = "hemo train abp --data recordings --registry models"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recipe", metavar="RECIPE", help=", ".join(RECIPES))
    variants = "; ".join(f"{n}: {', '.join(v)}" for n, v in RECIPES.items() if len(v) > 1)
    parser.add_argument("--variant", default="", help=f"the first by default. {variants}")
    parser.add_argument(
        "--from",
        dest="start_from",
        metavar="NAME:VERSION",
        default="",
        help="fine-tune this version, and score it before and after",
    )
    parser.add_argument("--name", default="", help="publish under this name, not the recipe's")
    parser.add_argument("--registry", metavar="DIR", type=Path, help="where to publish the version")
    parser.add_argument("--alias", help="publish under this alias, such as candidate")
    parser.add_argument("--steps", type=_at_least(1), help="in place of the recipe's own number")
    parser.add_argument(
        "--hours",
        type=_at_least(1),
        help="learn from at most this much of each source, taken from the start of every record",
    )
    parser.add_argument("--seed", type=_at_least(0), default=0)
    parser.add_argument(
        "--checkpoints",
        metavar="DIR",
        type=Path,
        default=Path("runs"),
        help="the same command resumes from here (default: runs)",
    )
    parser.add_argument("--json", action="store_true", help="print the scores as JSON")
    add_corpus_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from hemo_training.cards import titled_scores
    from hemo_training.run import Run, train

    if arguments.alias is not None:
        check_alias(arguments.alias)
    if arguments.name:
        check_name(arguments.name)
    corpus = corpus_of(arguments)
    with progress_line() as progress:
        version = train(
            Run(
                name=arguments.recipe,
                variant=arguments.variant,
                start_from=arguments.start_from,
                publish_as=arguments.name,
                corpus=corpus,
                registry=arguments.registry or default_registry_path(),
                checkpoints=arguments.checkpoints,
                steps=arguments.steps,
                hours=arguments.hours,
                seed=arguments.seed,
                alias=arguments.alias,
                progress=progress,
                log=lambda line: print(line, file=sys.stderr, flush=True),
            )
        )
    if arguments.json:
        printing.print_json({"model": str(version.id), "scores": version.scores})
        return
    for title, groups in titled_scores(version.scores):
        printing.console().print(f"\n{title}", style="bold")
        print_tables(map(error_table, groups))
    printing.console().print(f"\nPublished {version.id} in {version.path}")


def _at_least(lowest: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not lowest <= int(text) < 2**31:
            raise argparse.ArgumentTypeError(f"must be from {lowest} to {2**31 - 1}")
        return int(text)

    return whole_number
