"""An output folder's record of its controls, by which every later run keeps the scores current."""

import json
from dataclasses import astuple
from pathlib import Path

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.io.controls import Controls, Person, Rows

RECORD = ".controls.json"


def stored_controls(results: Path) -> tuple[Controls | None, dict[str, Person]]:
    try:
        named, people = json.loads((results / RECORD).read_bytes())
        return Controls(*named), {name: Person(*each) for name, each in people.items()}
    except FileNotFoundError:
        return None, {}
    except (ValueError, TypeError, AttributeError):
        raise SettingsError(
            f"{results / RECORD} is damaged. Delete it, and run with --controls again."
        ) from None


def record_controls(results: Path, asked: Controls | None, rows: Rows) -> None:
    """Add a table's rows. Under other controls than before, the earlier rows are none of them."""
    before, people = stored_controls(results)
    if asked is not None:
        asked.check(rows)
    if (controls := asked or before) is None or not rows:
        return
    if controls != before:
        people = {name: each._replace(is_control=False) for name, each in people.items()}
    people |= controls.people(rows, people)
    if asked is not None and not any(each.is_control for each in people.values()):
        raise SettingsError(f"--controls: no row has '{asked.value}' under '{asked.column}'.")
    replace_file(results / RECORD, json.dumps([astuple(controls), people]).encode())
