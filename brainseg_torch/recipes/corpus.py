"""The real people that the default model learns from. docs/training.md credits them."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from brainseg_torch.core.errors import InputError
from brainseg_torch.recipes.labelling import Person

SETS = (
    "aomic", "ds000011", "ds002748", "gliomas", "ixi_2mm", "ljubljana_masks", "ljubljana_visits",
    "mslesseg", "stroke_masks", "synthsr_maps",
)  # fmt: skip


@dataclass(frozen=True)
class Corpus:
    """The shared `data` folder, and the corpus's `train` folder. Its test part is never read."""

    data: Path
    train: Path

    def check(self) -> None:
        wanted = [
            self.data / name for name in ("fsaverage5", "headmaps", "lesions", "mni", "scans")
        ]
        for folder in (*wanted, *(self.train / name for name in SETS)):
            if not folder.is_dir():
                raise InputError(f"{folder} is missing. Set BRAINSEG_DATA and BRAINSEG_CORPUS.")

    def label_maps(self) -> list[Path]:
        """All but the last, which is the demo's head."""
        return sorted(self.data.glob("headmaps/*.nii*"))[:-1]

    def brain_maps(self) -> list[Path]:
        return sorted(self.train.glob("synthsr_maps/*.nii.gz"))

    def freesurfer(self) -> list[tuple[Path, Path]]:
        scans = sorted(self.train.glob("aomic/*_orig.mgz"))
        return [(scan, _beside(scan, "orig", "aparc+aseg")) for scan in scans]

    def ribbons(self) -> list[tuple[Path, Path, Path]]:
        """The heads of `freesurfer`, each also with what lies between its surfaces."""
        return [(*files, _beside(files[0], "orig", "ribbon")) for files in self.freesurfer()]

    def template(self) -> Path:
        return self.data / "mni/icbm152_2009c_asym_brain.nii.gz"

    def t1_scans(self, name: str, step: int = 1) -> list[Path]:
        """Every `step`th. With an even step, the first, third and so on are left to choose by."""
        return sorted(self.train.glob(f"{name}/*_T1[wW].nii.gz"))[step - 1 :: step]

    def stroke_masks(self) -> list[Path]:
        return sorted(self.train.glob("stroke_masks/*.nii.gz"))

    def gliomas(self) -> dict[str, Person]:
        """The others are the FLAIR, the T2, and the T1 after gadolinium."""
        return {
            mask.name.removesuffix("_mask.nii.gz"): Person(
                _beside(mask, "mask", "T1w"),
                [_beside(mask, "mask", name) for name in ("FLAIR", "T2w", "ce-gad_T1w")],
                tumour=mask,
            )
            for mask in sorted(self.train.glob("gliomas/*_mask.nii.gz"))
        }

    def lesion_masks(self) -> list[Path]:
        return sorted(self.train.glob("ljubljana_masks/*.nii.gz"))

    def patients(self) -> dict[str, Person]:
        """MSLesSeg's visits, which lie in standard space. The FLAIR is the first of the others."""
        visits = {
            t1.name.removesuffix("_T1w.nii.gz"): Person(
                t1, [_beside(t1, "T1w", "FLAIR")], _beside(t1, "T1w", "lesions")
            )
            for t1 in sorted(self.data.glob("lesions/P*_T1w.nii.gz"))
        }
        t1 = self.train / "mslesseg/P14_T3_T1.nii.gz"
        others = [_beside(t1, "_T1.", f"_{name}.") for name in ("FLAIR", "T2")]
        return visits | {"P14_visit3": Person(t1, others, _beside(t1, "_T1.", "_MASK."))}

    def unlabelled(self, steps: Mapping[str, int]) -> dict[str, Person]:
        """The people to label. P18 is held out, so that one FLAIR remains for testing."""
        people = {name: self.patients()[name] for name in ("P14_visit3", "P39_visit1")}
        people["hires"] = Person(self.data / "scans/hires_T1w.nii.gz")
        for name in ("ds000011", "ljubljana_visits", "ds002748", "ixi_2mm"):
            for t1 in self.t1_scans(name, steps.get(name, 1)):
                stem = t1.name.rpartition("_")[0]
                others = sorted(set(t1.parent.glob(f"{stem}_*")) - {t1})
                people[f"{name}_{stem}"] = Person(t1, others)
        return people


def _beside(path: Path, old: str, new: str) -> Path:
    return path.with_name(path.name.replace(old, new))
