"""The `brainseg` command's arguments. Nothing here imports torch."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from brainseg_torch.core.names import DESIKAN, MEASURES, METHODS, VERSION


def _at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not least <= int(text) < 2**31:
            raise argparse.ArgumentTypeError(f"{text} must be at least {least}, and below 2**31")
        return int(text)

    return whole_number


def _device(text: str) -> str:
    if not re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", text):
        raise argparse.ArgumentTypeError(f"'{text}' is none of auto, cpu, cuda, cuda:N and mps")
    return text


def _column_and_value(text: str) -> tuple[str, str]:
    column, _, value = map(str.strip, text.partition("="))
    if not column or not value:
        raise argparse.ArgumentTypeError(f"'{text}' is not COLUMN=VALUE, such as group=control")
    return column, value


class _Once(argparse.Action):
    """An option that takes one file. argparse would keep the last of several, in silence."""

    def __call__(self, parser: Any, namespace: Any, value: Any, option: Any = None) -> None:
        if getattr(namespace, self.dest) not in (self.default, value):
            parser.error(f"{option} was given twice, and takes one value")
        setattr(namespace, self.dest, value)


def _add_table(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument("--cohort", action=_Once, type=Path, metavar="TABLE", help=purpose)
    parser.add_argument(
        "--covariates",
        action="append",
        default=[],
        metavar="A,B",
        help="columns of the table to copy to the outputs, though they could identify someone",
    )


def _add_common(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change one setting, such as method.spatial.beta=0.5",
    )
    add(
        "--trust",
        action="store_true",
        help="let the model or config import, and so run, code from outside this package",
    )
    add("--device", type=_device, default="auto", help="auto (default), cpu, cuda, cuda:N or mps")
    add("--threads", type=_at_least(1), metavar="N", help="number of CPU threads")
    add("--seed", type=_at_least(0), metavar="N", help="seed of every random choice (default 0)")
    add("--quiet", action="store_true", help="show warnings and errors only")


def _add_contrasts(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument(
        "--with",
        dest="others",
        action="append",
        default=[],
        type=Path,
        metavar="IMAGE",
        help=purpose,
    )


def _add_running(parser: argparse.ArgumentParser) -> None:
    which = parser.add_mutually_exclusive_group().add_argument
    which("--method", choices=METHODS, help=f"default: {METHODS[0]}")
    which(
        "--model",
        action=_Once,
        type=Path,
        metavar="FILE",
        help="a trained model, with its own method",
    )
    add = parser.add_argument
    add(
        "--config",
        action="append",
        default=[],
        metavar="YAML",
        help="a file of settings to change, or the name of a shipped one. Several apply in order",
    )
    add(
        "--measure",
        action="append",
        default=[],
        metavar="NAMES",
        help=f"measures to add to the tissue volumes: any of {','.join(MEASURES)}, or all",
    )
    add(
        "--atlas",
        action="append",
        default=[],
        metavar="ATLAS",
        help=f"labels in MNI space, for their GM volume; or {DESIKAN} or an lh.NAME.annot on "
        "fsaverage, for thickness, area and volume",
    )
    add(
        "--controls",
        action=_Once,
        type=_column_and_value,
        metavar="COLUMN=VALUE",
        help="score everyone against these rows of the cohort's table, or of participants.tsv",
    )
    add("--no-report", action="store_true", help="write no HTML pages")
    add(
        "--no-images",
        action="store_true",
        help="write the volumes and tables, but no maps or surfaces",
    )
    add("--overwrite", action="store_true", help="redo finished subjects")
    add("--discard-edits", action="store_true", help="redo edited results without their edits")
    where = parser.add_mutually_exclusive_group().add_argument
    where("--jobs", type=_at_least(1), metavar="N", help="run N subjects at once on local Dask")
    where("--scheduler", metavar="ADDRESS", help="run on an existing Dask cluster")
    _add_common(parser)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="brainseg",
        description="Segment brain MRI into CSF, grey and white matter.",
        epilog="Research software, not a medical device.",
    )
    parser.add_argument("--version", action="version", version=f"brainseg-torch {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        # Abbreviations would break as soon as a later release adds a similar option.
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    segment = command("segment", "Segment scans, one subject each.")
    add = segment.add_argument
    add(
        "scans",
        nargs="*",
        type=Path,
        metavar="SCAN",
        help="an image file, or a DICOM folder or archive",
    )
    add("-o", "--out", type=Path, required=True, help="output folder, with one folder per subject")
    _add_contrasts(segment, "another contrast of the same subject, such as a T2 or FLAIR")
    _add_table(segment, "a table with an 'image' column, in place of SCAN")
    add("--series", metavar="NUMBER_OR_TEXT", help="the DICOM series (default: the best T1)")
    add(
        "--mask",
        action=_Once,
        type=Path,
        metavar="IMAGE",
        help="a brain mask, in place of brain extraction",
    )
    add(
        "--lesion",
        action=_Once,
        type=Path,
        metavar="IMAGE",
        help="a lesion mask: its voxels are left out of every estimate",
    )
    _add_running(segment)

    visits = command("longitudinal", "Segment one person's visits together, and measure change.")
    add = visits.add_argument
    add(
        "scans",
        nargs="*",
        type=Path,
        metavar="SCAN",
        help="one per visit, earliest first unless their headers hold dates",
    )
    add(
        "-o",
        "--out",
        type=Path,
        required=True,
        help="output folder, with a folder per visit and change.json",
    )
    _add_contrasts(visits, "another contrast, given once for each visit")
    _add_table(visits, "a table of visits, grouped by its column 'person'")
    _add_running(visits)

    train = command("train", "Train a model on labelled scans, or rebuild the bundled ones.")
    add = train.add_argument
    add(
        "--config",
        action="append",
        default=[],
        metavar="YAML",
        help="a recipe, then changes (default: train_best)",
    )
    add(
        "--cohort",
        action=_Once,
        type=Path,
        metavar="TABLE",
        help="a table with 'image' and 'label' columns, or a folder with a dataset.json",
    )
    add("--headmaps", type=Path, metavar="FOLDER", help="the label maps for train_bundled")
    add("-o", "--out", type=Path, help="the model file; a folder for train_bundled")
    add(
        "--validation",
        action=_Once,
        type=Path,
        metavar="TABLE",
        help="other labelled scans to score on",
    )
    add("--folds", type=_at_least(2), metavar="N", help="cross-validate by person first")
    _add_common(train)

    add = command("evaluate", "Compare labels with the truth.").add_argument
    add("prediction", type=Path, help="a label map or a result folder")
    add("truth", type=Path, help="the reference label map")
    add(
        "--fractions",
        nargs="+",
        default=[],
        type=Path,
        metavar="IMAGE",
        help="each class's true partial volume fractions",
    )
    add("--mask", type=Path, metavar="IMAGE", help="score inside this mask only")
    add("--json", action="store_true", help="print JSON in place of tables")

    add = command("export", "Write results in another tool's format.").add_argument
    add("results", nargs="+", type=Path, metavar="RESULT", help="a result's folder, or a cohort's")
    add(
        "--format",
        required=True,
        choices=("freesurfer", "5tt"),
        help="a FreeSurfer subject, as for MNE; or MRtrix's five tissue types",
    )
    add("-o", "--out", type=Path, required=True, help="the SUBJECTS_DIR, or any folder")
    add("--quiet", action="store_true", help="show warnings and errors only")

    add = command("demo", "Simulate a head, segment it and print its scores.").add_argument
    add("-o", "--out", type=Path, default=Path("out/demo"), help="default: out/demo")

    add = command("check", "Compare a GPU's results with the CPU's, and time both.").add_argument
    add("scan", nargs="?", type=Path, metavar="SCAN", help="default: a simulated 1 mm head")
    add("--only", nargs="+", choices=(*METHODS, "measures"), help="default: all of these")
    add("--device", type=_device, default="auto", help="auto (default), cuda, cuda:N or mps")
    add("--threads", type=_at_least(1), metavar="N", help="number of CPU threads")

    bids = command("bids", "Run as a BIDS app.")
    add = bids.add_argument
    add("dataset", type=Path, metavar="BIDS_DIR", help="the BIDS dataset")
    add("out", type=Path, metavar="OUT", help="the folder for the derivatives")
    add("level", choices=("participant", "group"), help="segment, or write the tables")
    add(
        "--participant-label",
        "--participant_label",
        action="extend",
        nargs="+",
        default=[],
        metavar="LABEL",
        help="default: all",
    )
    add(
        "--contrasts",
        action="extend",
        nargs="+",
        metavar="SUFFIX",
        help="the contrasts to use where there are any, in order (default: those that all have)",
    )
    add(
        "--longitudinal",
        action="store_true",
        help="segment each participant's sessions together, and measure change",
    )
    _add_running(bids)
    return parser


def parse(words: list[str]) -> argparse.Namespace:
    """Parse the words, and exit with status 2 on wrong usage."""
    parser = build_parser()
    arguments, extra = parser.parse_known_args(words)
    if hasattr(arguments, "scans") and not any(word.startswith("-") for word in extra):
        arguments.scans += map(Path, extra)  # Scans may also follow the options.
    elif extra:
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    if arguments.command == "segment":
        if bool(arguments.scans) == bool(arguments.cohort):
            parser.error("segment needs either SCAN... or --cohort TABLE")
        if (arguments.others or arguments.mask or arguments.lesion) and len(arguments.scans) != 1:
            parser.error("--with, --mask and --lesion go with one SCAN. For several, use a table")
    if arguments.command == "longitudinal":
        if len(arguments.scans) == 1 or bool(arguments.scans) == bool(arguments.cohort):
            parser.error("longitudinal needs either two SCANs or more, or --cohort TABLE")
        if len(arguments.others) not in (0, len(arguments.scans)):
            parser.error("--with must be given once for each SCAN, or not at all")
    if getattr(arguments, "covariates", None) and not arguments.cohort:
        parser.error("--covariates names columns of --cohort TABLE")
    if getattr(arguments, "controls", None) and not getattr(arguments, "cohort", "BIDS"):
        parser.error("--controls names rows of --cohort TABLE")
    if arguments.command == "train" and not (arguments.cohort or arguments.config):
        parser.error("train needs --cohort TABLE")
    if arguments.command == "train" and arguments.cohort and not (arguments.out or arguments.folds):
        parser.error("train needs -o MODEL.safetensors, or --folds N")
    return arguments
