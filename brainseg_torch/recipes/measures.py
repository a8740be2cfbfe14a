"""The first bundled model's second recipe: all that builds on its brain extractor and atlas."""

from dataclasses import dataclass
from pathlib import Path

import torch
from pydantic import PositiveInt
from tqdm import tqdm

from brainseg_torch.core.devices import find_device
from brainseg_torch.core.errors import InputError
from brainseg_torch.core.nested import Settings
from brainseg_torch.io.tensors import save_bundled
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.lightning.measures.lesions import LesionExample, Slices, train_detector
from brainseg_torch.lightning.recipe import loop_for, read_recipe
from brainseg_torch.models.files import FIRST_MODEL, load_model, method_settings, save_model
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.models.settings import Builder
from brainseg_torch.nn.lesions import LesionDetector
from brainseg_torch.preprocess.structure_network import StructureNetwork
from brainseg_torch.recipes.anatomy import Patches, start_from, train_structure_network
from brainseg_torch.recipes.lesions import healthy_examples, patient_examples, visits_in
from brainseg_torch.recipes.sources import from_cerebra, from_head_map, from_t1
from brainseg_torch.recipes.template import build_standard_space
from brainseg_torch.simulation.brains import BrainMap

# P18 is left out, so that one real FLAIR remains for testing. The T1 of P14's second visit is too
# poor.
TRAINING_VISITS = ("P14_visit1", "P39_visit1")
HEALTHY_BRAINS = 8


@dataclass(frozen=True, kw_only=True)
class AnatomyOptions:
    """The `anatomy` entry of a recipe's `bundled` section."""

    synthetic_steps: PositiveInt
    real_steps: PositiveInt
    lesion_steps: PositiveInt


def _fit_structure_network(
    model: Segmenter, brains: list[BrainMap], data: Path, sizes: AnatomyOptions, loop: Loop
) -> None:
    """First on label maps, and then also on real scans as it labels them."""
    structure_network = start_from(model.extractor.tissue_network).to(model.device)
    train_structure_network(
        structure_network, Patches(brains, 0.08, 0), loop, "painted", sizes.synthetic_steps, 0.01
    )
    model.structure_network = structure_network
    real = [from_t1(model, data / "scans/hires_T1w.nii.gz")]
    for visit in TRAINING_VISITS:
        files = (data / f"lesions/{visit}_{name}.nii.gz" for name in ("T1w", "FLAIR", "lesions"))
        real.append(from_t1(model, *files))
    train_structure_network(
        structure_network, Patches(brains + real, 0.3, 1), loop, "real", sizes.real_steps, 0.007
    )
    structure_network.half().float()
    model.structure_network = StructureNetwork(
        log_odds=method_settings(FIRST_MODEL)["structure_network"]["log_odds"]
    )
    model.structure_network.to(model.device).load_state_dict(structure_network.state_dict())


def train_bundled_detector(
    patients: list[LesionExample], healthy: list[LesionExample], loop: Loop, steps: int
) -> LesionDetector:
    """Three in four slices are the patients'."""
    torch.manual_seed(0)
    detector, copies = LesionDetector(), -(-3 * len(healthy) // len(patients))
    train_detector(detector, Slices(patients * copies + healthy, 0.3, 0), loop, steps, 0.012)
    return detector


def train_bundled_anatomy(
    recipe: Settings, data: Path, out: Path, *, device: str, progress: bool
) -> None:
    """Write the first bundled model, the MNI template and the lesion detector into a folder."""
    options, where = read_recipe(recipe).options, find_device(device)
    sizes = Builder().build(AnatomyOptions, recipe["bundled"]["anatomy"], "bundled.anatomy.")[0]
    maps = sorted(data.glob("headmaps/*.nii*"))[:-1]  # The last is the demo's head.
    if not maps or not visits_in(data / "lesions"):
        raise InputError(f"{data} must hold headmaps, mni, lesions and scans. Set BRAINSEG_DATA.")
    loop = loop_for(out, options, recipe, maps, where, progress)
    torch.manual_seed(options.seed)
    model = load_model(config={"structure_network": None}).to(where)
    brains = [from_head_map(path, model) for path in tqdm(maps, "Maps", disable=not progress)]
    brains.append(from_cerebra(data / "mni", model))
    _fit_structure_network(model, brains, data, sizes, loop)
    trees = load_model(config="boosting_trees")
    trees.structure_network, trees.settings = (
        model.structure_network,
        load_model(config=FIRST_MODEL).settings,
    )
    out.mkdir(parents=True, exist_ok=True)
    save_model(trees, out / f"{FIRST_MODEL}.safetensors")
    save_bundled(build_standard_space(model, data / "mni"), "template", out)
    folder = data / "lesions"
    patients = [each for v in visits_in(folder) for each in patient_examples(model, folder, v)]
    healthy = healthy_examples(model, brains[:HEALTHY_BRAINS])
    save_bundled(
        train_bundled_detector(patients, healthy, loop, sizes.lesion_steps), "lesions", out
    )
