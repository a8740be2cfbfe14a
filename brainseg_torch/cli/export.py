"""`brainseg export`."""

from argparse import Namespace
from pathlib import Path

from brainseg_torch.cli.process import say
from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.export.five_tissues import export_five_tissues
from brainseg_torch.export.freesurfer.subject import export_subject
from brainseg_torch.export.stored import result_folders
from brainseg_torch.io.ledger import ForeignFileError
from brainseg_torch.io.summaries import read_summary

EXPORTS = {"freesurfer": export_subject, "5tt": export_five_tissues}


def _by_name(paths: list[Path]) -> dict[str, Path]:
    folders: dict[str, Path] = {}
    for folder in result_folders(paths):
        other = folders.setdefault(name := folder.resolve().name, folder)
        if not other.samefile(folder):
            raise SettingsError(
                f"{other} and {folder} are both called {name}. Export them to different folders."
            )
    return folders


def run(arguments: Namespace) -> int:
    folders, out, status = _by_name(arguments.results), arguments.out, 0
    for name in folders if arguments.format == "freesurfer" else ():
        if read_summary(out / name):
            raise SettingsError(f"{out / name} is a result, and no subject. Choose another -o.")
    out.mkdir(parents=True, exist_ok=True)
    for number, (name, folder) in enumerate(folders.items(), 1):
        try:
            written = EXPORTS[arguments.format](folder, name, out)
        except (InputError, ForeignFileError) as error:
            say(f"error: {error}")
            status = 1
            continue
        if not arguments.quiet:
            say(f"[{number}/{len(folders)}] Wrote {written}")
    return status
