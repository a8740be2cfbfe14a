"""The labelled heads that the default model learns from, in groups."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from tqdm import tqdm

from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.recipes.corpus import Corpus
from brainseg_torch.recipes.labelling import FINE_MM, model_labelled
from brainseg_torch.recipes.pairs import Source
from brainseg_torch.recipes.references import from_brain_map, from_freesurfer, from_label_map
from brainseg_torch.simulation import donors
from brainseg_torch.simulation.brains import SIDES
from brainseg_torch.simulation.labelled_heads import DEPTHS, LabelledHead, Landmarks

Groups = dict[str, list[Source]]
REAL = "fine_t1", "coarse_t1", "fine_others", "coarse_others"
GROUPS = (*REAL, "whole_t1", "freesurfer", "label_maps", "brain_maps", "gliomas")
# The teacher's labels are least sure in coarse voxels, and beside a tumour.
COARSE_TRUST, GLIOMA_TRUST = 0.6, 0.2
# A T1 shows a glioma least, so it is shown most.
GLIOMA_SCANS = (*[donors.T1] * 4, *[donors.FLAIR] * 2, donors.T2, donors.GADOLINIUM)


def _sources(
    makers: Mapping[str, Callable[[], LabelledHead]], folder: Path, *, progress: bool
) -> list[Source]:
    """Each head as a source of synthetic scans. It is made once, and then read from the folder."""
    sources = []
    folder.mkdir(parents=True, exist_ok=True)
    for name, make in tqdm(makers.items(), "Heads", disable=not progress, leave=False):
        if not (path := folder / f"{name}.safetensors").exists():
            make().save(path)
        sources.append(Source(head := LabelledHead.load(path), Landmarks.of(head)))
    return sources


def _has_scalp(head: LabelledHead) -> bool:
    beyond = head.codes // SIDES % DEPTHS == DEPTHS - 1
    return bool((head.scans[0][beyond] > 0).float().mean() > 0.3)


def _aimed(glioma: Source) -> Source:
    """Its deep patches are cut by the tumour."""
    assert glioma.head.tumour is not None
    landmarks = replace(glioma.landmarks, nuclei=3 * glioma.head.tumour[::3, ::3, ::3].nonzero())
    return replace(glioma, landmarks=landmarks, trust=GLIOMA_TRUST)


def labelled_groups(
    teacher: Segmenter, corpus: Corpus, people: Mapping[str, int], folder: Path, *, progress: bool
) -> Groups:
    sources = partial(_sources, folder=folder, progress=progress)

    def maps(read: Callable[[Path], LabelledHead], paths: list[Path]) -> list[Source]:
        return sources({path.name.partition(".")[0]: partial(read, path) for path in paths})

    real = {
        f"aomic_{scan.name.partition('_')[0]}": partial(from_freesurfer, scan, labels, teacher)
        for scan, labels in corpus.freesurfer()
    }
    gliomas, others = (
        sources({name: partial(model_labelled, teacher, each) for name, each in some.items()})
        for some in (corpus.gliomas(), corpus.unlabelled(people))
    )
    groups = Groups((name, []) for name in REAL)
    for each in others:
        trust = 1 if max(each.head.voxel_mm[0]) < FINE_MM else COARSE_TRUST
        for scan, voxel_mm in enumerate(each.head.voxel_mm):
            size = "fine" if max(voxel_mm) < FINE_MM else "coarse"
            name = f"{size}_{'others' if scan else 't1'}"
            groups[name].append(replace(each, scan=scan, trust=trust))
    label_maps = maps(from_label_map, corpus.label_maps())
    return groups | {
        "whole_t1": [each for each in groups["fine_t1"] if _has_scalp(each.head)],
        "freesurfer": [replace(each, scan=0) for each in sources(real)],
        "label_maps": [replace(each, by_synthseg=True) for each in label_maps],
        "brain_maps": maps(from_brain_map, corpus.brain_maps()),
        "gliomas": [replace(each, scan=n) for each in map(_aimed, gliomas) for n in GLIOMA_SCANS],
    }
