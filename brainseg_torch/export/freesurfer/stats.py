"""The folder `stats/`: the result's own figures, in the layout that FreeSurfer's scripts read.

A figure that the result lacks is `nan`. A missing row would read as 0 in many scripts.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor

from brainseg_torch.core.devices import sums_by_label
from brainseg_torch.core.names import VERSION
from brainseg_torch.core.volume import Volume
from brainseg_torch.export.freesurfer.parcellations import Annotation
from brainseg_torch.export.stored import StoredResult
from brainseg_torch.measures.cortex.hemispheres import Hemisphere
from brainseg_torch.measures.cortex.regions import region_name
from brainseg_torch.measures.edits import as_structures
from brainseg_torch.measures.structures.fractions import ALL_PARTS, sided_names

# Each column's header, meaning and unit.
ASEG_COLUMNS = (
    ("Index", "Index", "NA"),
    ("SegId", "Segmentation Id", "NA"),
    ("NVoxels", "Number of Voxels", "unitless"),
    ("Volume_mm3", "Volume", "mm^3"),
    ("StructName", "Structure Name", "NA"),
    *((f"norm{n}", f"Intensity norm{n}", "MR") for n in ("Mean", "StdDev", "Min", "Max", "Range")),
)
APARC_COLUMNS = (
    ("StructName", "Structure Name", "NA"),
    ("NumVert", "Number of Vertices", "unitless"),
    ("SurfArea", "Surface Area", "mm^2"),
    ("GrayVol", "Gray Matter Volume", "mm^3"),
    ("ThickAvg", "Average Thickness", "mm"),
    ("ThickStd", "Thickness StdDev", "mm"),
    ("MeanCurv", "Integrated Rectified Mean Curvature", "mm^-1"),
    ("GausCurv", "Integrated Rectified Gaussian Curvature", "mm^-2"),
    ("FoldInd", "Folding Index", "unitless"),
    ("CurvInd", "Intrinsic Curvature Index", "unitless"),
)
NUCLEI = ("thalamus", "caudate", "putamen", "pallidum", "hippocampus", "amygdala", "accumbens")
VENTRICLES = ("lateral_ventricle", "inferior_ventricle", "third_ventricle")
ASEG_ROWS = (
    *(*VENTRICLES, "fourth_ventricle", "cerebellar_wm", "cerebellum"),
    *(*NUCLEI, "ventral_dc", "stem"),
)


def _known(value: float | None) -> float:
    return math.nan if value is None else value


def _table(
    title: str, about: Iterable[str], columns: Sequence[tuple[str, str, str]], rows: Sequence[str]
) -> bytes:
    comments = [title, "", "generating_program brainseg-torch", f"cvs_version {VERSION}", *about]
    comments += [f"NRows {len(rows)}", f"NTableCols {len(columns)}"]
    for number, column in enumerate(columns, 1):
        fields = zip(("ColHeader", "FieldName", "Units    "), column, strict=True)
        comments += [f"TableCol {number:2} {field} {text}" for field, text in fields]
    comments.append(f"ColHeaders {' '.join(header for header, _, _ in columns)}")
    lines = [*(f"# {comment}" for comment in comments), *rows]
    return "".join(f"{line}\n" for line in lines).encode(errors="replace")


def whole_brain_measures(result: StoredResult) -> list[str]:
    """The lines that head every table. The cortex is the volume between its surfaces."""
    summary, volumes = result.summary, result.summary["structures_ml"]

    def total(*keys: str) -> float:
        return sum(_known(volumes[name]) for key in keys for name in sided_names(ALL_PARTS[key]))

    cortex = {
        side: sum(_known(ml) for name, ml in summary["cortex_ml"].items() if f"-{side}-" in name)
        for side in ("lh", "rh")
    }
    left_wm, right_wm = (_known(volumes[name]) for name in sided_names(ALL_PARTS["wm"]))
    grey, deep = sum(cortex.values()), total(*NUCLEI, "ventral_dc")
    cerebrum, ventricles = grey + deep + total("wm"), total(*VENTRICLES)
    brain = cerebrum + total("cerebellum", "cerebellar_wm")
    millilitres = {
        "BrainSeg, BrainSegVol, Brain Segmentation Volume": (
            brain + ventricles + total("fourth_ventricle")
        ),
        "BrainSegNotVent, BrainSegVolNotVent, Brain Segmentation Volume Without Ventricles": brain,
        "lhCortex, lhCortexVol, Left hemisphere cortical gray matter volume": cortex["lh"],
        "rhCortex, rhCortexVol, Right hemisphere cortical gray matter volume": cortex["rh"],
        "Cortex, CortexVol, Total cortical gray matter volume": grey,
        "lhCerebralWhiteMatter, lhCerebralWhiteMatterVol, Left cerebral white matter": left_wm,
        "rhCerebralWhiteMatter, rhCerebralWhiteMatterVol, Right cerebral white matter": right_wm,
        "CerebralWhiteMatter, CerebralWhiteMatterVol, Total cerebral white matter": total("wm"),
        "SubCortGray, SubCortGrayVol, Subcortical gray matter volume": deep,
        "TotalGray, TotalGrayVol, Total gray matter volume": grey + deep + total("cerebellum"),
        "SupraTentorial, SupraTentorialVol, Supratentorial volume": cerebrum + ventricles,
        "SupraTentorialNotVent, SupraTentorialVolNotVent, Supratentorial volume": cerebrum,
        "Mask, MaskVol, Mask Volume": sum(summary["volumes_ml"].values()) + summary["lesion_ml"],
        "EstimatedTotalIntraCranialVol, eTIV, Estimated Total Intracranial Volume": (
            _known(summary["icv_ml"])
        ),
    }
    return [f"Measure {names}, {1000 * ml:.1f}, mm^3" for names, ml in millilitres.items()]


def aseg_stats(result: StoredResult, name: str, scan: Volume) -> bytes:
    """Voxels are counted on the scan's own grid, and `scan` gives their intensities."""
    numbers = as_structures(result.structures.volume.data[0].int())
    numbers, intensities = numbers[numbers > 0], scan.data[0][numbers > 0]
    parts = [ALL_PARTS[key] for key in ASEG_ROWS]
    named = sorted(pair for p in parts for pair in zip(p.numbers, sided_names(p), strict=True))
    rows = []
    for index, (number, structure) in enumerate(named, 1):
        values = intensities[numbers == number]
        start = f"{index:3} {number:3} {len(values):9}"
        values = values if len(values) else torch.full((1,), math.nan)
        low, high = values.aminmax()
        levels = values.mean(), values.std(correction=0), low, high, high - low
        mm3 = 1000 * _known(result.summary["structures_ml"][structure])
        rows.append(f"{start} {mm3:10.1f}  {structure:32}" + "".join(f" {v:10.4f}" for v in levels))
    about = ["anatomy_type volume", f"subjectname {name}", *whole_brain_measures(result)]
    about.append(f"VoxelVolume_mm3 {abs(float(scan.affine.det())):g}")
    return _table("Title Segmentation Statistics", about, ASEG_COLUMNS, rows)


def _shape_cells(
    found: Hemisphere, labels: Tensor, count: int, curvatures: tuple[Tensor, Tensor]
) -> list[tuple[int, str]]:
    """By label: its number of vertices, and its cells from `ThickStd` on (Van Essen 1997)."""
    (mean, gaussian), area, thickness = curvatures, found.area_mm2, found.thickness_mm.double()
    half_gap = (mean.square() - gaussian).clamp_min(0).sqrt()
    larger, smaller = mean.abs() + half_gap, (mean.abs() - half_gap).abs()
    bent = mean.abs(), gaussian.abs(), larger * (larger - smaller), gaussian.clamp_min(0)
    terms = thickness > 0, thickness, thickness.square(), area, *(area * each for each in bent)
    vertices, first, second, mm2, *sums = (sums_by_label(labels, t.double(), count) for t in terms)
    spread = (second / vertices - (first / vertices).square()).clamp_min(0).sqrt()
    columns = spread, sums[0] / mm2, sums[1] / mm2, sums[2] / (4 * math.pi), sums[3] / (4 * math.pi)
    form = "{:5.3f} {:9.3f} {:9.3f} {:8.0f} {:7.1f}"
    cells = [form.format(*row) for row in torch.stack(columns, 1).tolist()]
    return list(zip(labels.bincount(minlength=count).tolist(), cells, strict=True))


def aparc_stats(
    result: StoredResult,
    name: str,
    side: str,
    annotations: Mapping[str, Annotation],
    curvatures: tuple[Tensor, Tensor],
) -> dict[str, bytes]:
    """One side's table for each annotation, by its path."""
    found, files = result.hemispheres[side], {}
    is_cortex, thickness = found.regions > 0, found.thickness_mm
    measures = [
        f"NumVert, Number of Vertices, {int(is_cortex.sum())}, unitless",
        f"WhiteSurfArea, White Surface Total Area, {found.area_mm2[is_cortex].sum():.1f}, mm^2",
        f"MeanThickness, Mean Thickness, {thickness[thickness > 0].mean():.5f}, mm",
    ]
    for atlas, (sides, figures) in annotations.items():
        (labels, names), rows = sides[side], []
        shapes = _shape_cells(found, labels, max(names) + 1, curvatures)
        for number, (region, _) in names.items():
            mm2, ml, mm = (
                _known(figures[quantity][region_name(side, region)])
                for quantity in ("area_mm2", "volume_ml", "thickness_mm")
            )
            vertices, cells = shapes[number]
            rows.append(f"{region:40} {vertices:6} {mm2:6.0f} {1000 * ml:6.0f} {mm:6.3f} {cells}")
        about = ["anatomy_type surface", f"subjectname {name}", f"hemi {side}"]
        about.append(f"AnnotationFile ../label/{side}.{atlas}.annot")
        about += [*(f"Measure Cortex, {each}" for each in measures), *whole_brain_measures(result)]
        title = "Table of FreeSurfer cortical parcellation anatomical statistics"
        files[f"stats/{side}.{atlas}.stats"] = _table(title, about, APARC_COLUMNS, rows)
    return files
