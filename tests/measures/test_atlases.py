"""Atlases as they come, on FSL's 2 mm grid. Each has the same four regions."""

import nibabel as nib
import numpy as np
import pytest
import torch
from scipy import ndimage

import brainseg_torch as bs
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.atlases.names import name_regions
from brainseg_torch.io.atlases.spaces import TO_FSL
from brainseg_torch.io.atlases.values import MOST_PLATEAUS, texture
from brainseg_torch.measures.mni.atlas import _on_grid, load_atlas
from brainseg_torch.measures.mni.measure import SpatialNormalisation

FSL = np.array([[-2, 0, 0, 90], [0, 2, 0, -126], [0, 0, 2, -72], [0, 0, 0, 1.0]])
NAMES = ["Left back", "Right back", "Left front", "Right front"]
POINTS = 30 * torch.randn(3, 5000, generator=torch.Generator().manual_seed(0))


@pytest.fixture(scope="module")
def labels():
    points = Volume(torch.empty(0, 91, 109, 91), torch.tensor(FSL)).points_mm()
    brain = SpatialNormalisation().template.brain()
    inside = brain.with_data(brain.data.float()).sample(points, pad="zeros")[0] > 0.5
    return (inside * (1 + (points[0] > 0) + 2 * (points[1] > -10))).numpy().astype("i2")


def saved(path, values, affine=FSL, kind=nib.Nifti1Image, dtype=None):
    image = kind(values, affine)
    image.set_data_dtype(dtype or values.dtype)
    path.parent.mkdir(exist_ok=True)
    nib.save(image, path)
    return path


def moved(*mm):
    return nib.affines.from_matvec(FSL[:3, :3], FSL[:3, 3] + mm)


def counts(atlas):
    """How many of `POINTS` each region holds."""
    return atlas.sums(_on_grid(atlas.grid, POINTS, torch.ones(5000))).tolist()


def slowly(maps):
    index = np.rint(nib.affines.apply_affine(np.linalg.inv(FSL), POINTS.T.numpy())).astype(int)
    return sum(maps[*at].astype(float) for at in index if ((at >= 0) & (at < maps.shape[:3])).all())


def masks(labels):
    return labels[..., None] == np.arange(1, 5)


def blurred(labels):
    return ndimage.gaussian_filter(masks(labels).astype("f4"), (1, 1, 1, 0), radius=2)


SAME = {
    "clean.nii.gz": lambda path, v: saved(path, v),
    "nan.nii": lambda path, v: saved(path, np.where(v > 0, v, np.nan)),
    "rescaled.nii": lambda path, v: saved(path, (v + 12000.0) * (v > 0), dtype="i2"),
    "analyze.img": lambda path, v: saved(path, v, kind=nib.AnalyzeImage),
    "masks.nii.gz": lambda path, v: saved(path, masks(v).astype("u1")),
}


@pytest.mark.parametrize("name", SAME)
def test_an_atlas_gives_the_same_sums_however_it_is_stored(name, labels, tmp_path):
    atlas = load_atlas(SAME[name](tmp_path / name, labels))
    assert counts(atlas) == pytest.approx(slowly(masks(labels)))
    assert atlas.names[0] == ("12001" if name == "rescaled.nii" else "1")
    assert bool(atlas.warnings) == (name == "analyze.img")


@pytest.mark.parametrize(("scale", "regions"), [(1, 4), (255, 2), (100, 1)])
def test_probabilities_give_weighted_sums(scale, regions, labels, tmp_path):
    maps = scale * blurred(labels)[..., :regions]
    maps = maps if scale == 1 else np.rint(maps).astype("u1")
    atlas = load_atlas(saved(tmp_path / "a.nii", maps.squeeze()))
    assert counts(atlas) == pytest.approx(slowly(maps) / scale, rel=1e-4)
    assert len(atlas.warnings) == (regions == 1 and scale > 1)


def interpolated(labels):
    return ndimage.shift(20.0 * labels, (0.3, 0.4, 0.45), order=1)


REFUSED = {
    "lost its origin": lambda path, v: saved(path, v[::-1], np.diag([2, 2, 2, 1])),
    "records no origin": lambda path, v: saved(path, v[1:], None),
    "flat patches of labels": lambda path, v: saved(path, interpolated(v)),
    "Pass one label map": lambda path, v: saved(path, np.stack([v, v], 3)),
    "negative": lambda path, v: saved(path, blurred(v) - 0.2),
    "is empty": lambda path, v: saved(path, 0 * v),
}
FLAGGED = {
    "10 mm off the template": lambda path, v: saved(path, v, moved(0, 10, 0)),
    "misses the brain": lambda path, v: saved(path, v * (v == 4), moved(0, 0, 30)),
    "interpolated": lambda path, v: saved(
        path, np.rint(interpolated(v * (np.arange(91) // 6 % 2))).astype("i2")
    ),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_useless_atlas_is_refused_by_its_name(cause, labels, tmp_path):
    with pytest.raises(bs.InputError, match=rf"odd\.nii .*{cause}"):
        load_atlas(REFUSED[cause](tmp_path / "odd.nii", labels))


@pytest.mark.parametrize("cause", FLAGGED)
def test_a_doubtful_atlas_is_warned_about_by_its_name(cause, labels, tmp_path):
    (warning,) = load_atlas(FLAGGED[cause](tmp_path / "odd.nii", labels)).warnings
    assert "odd.nii" in warning and cause in warning


def test_a_few_regions_with_a_long_brain_stem_are_not_taken_for_a_shifted_atlas(labels, tmp_path):
    part = labels * (labels % 2 == 0)
    part[:, :, 72:] = 0
    part[30:45, 40:54, :12] = 2
    assert not load_atlas(saved(tmp_path / "part.nii", part)).warnings


def fsl_table(kind, first, tag):
    rows = "".join(
        f'<label index="{n}" x="0">{name}</label>' for n, name in enumerate(NAMES, first)
    )
    header = f"<type>{kind}</type><images><{tag}>/Own/atlas-Own_res-2_dseg</{tag}></images>"
    return f"<atlas><header>{header}</header><data>{rows}</data></atlas>"


TSV = "name\tindex\n" + "".join(f"{name}\t{n}\n" for n, name in enumerate(NAMES, 1))
LUT = "# No. Name\n0 Unknown 0 0 0 0\n" + "".join(
    f"{n}  {name.replace(' ', '-')}  9 9 9 0\n" for n, name in enumerate(NAMES, 1)
)


@pytest.mark.parametrize(
    ("table", "text", "is_4d"),
    [
        ("Own/atlas-Own_res-2_dseg.tsv", TSV, False),
        ("Own/atlas-Own_dseg.tsv", TSV, True),
        ("Own/atlas-Own_res-2_dseg_LUT.txt", LUT, False),
        ("Own.xml", fsl_table("Label", 1, "imagefile"), False),
        ("Own.xml", fsl_table("Probabilistic", 0, "summaryimagefile"), False),
        ("Own.xml", fsl_table("Probabilistic", 0, "imagefile"), True),
    ],
    ids=range(6),
)
def test_a_table_beside_it_names_the_regions(table, text, is_4d, labels, tmp_path):
    values = masks(labels).astype("u1") if is_4d else labels
    path = saved(tmp_path / "Own/atlas-Own_res-2_dseg.nii", values)
    (tmp_path / "Own/atlas-Other_res-2_dseg.tsv").write_text(TSV.replace("back", "other"))
    (tmp_path / table).write_text(text)
    atlas = load_atlas(path)
    assert [name.replace("-", " ") for name in atlas.names] == NAMES and not atlas.warnings


def lines(pattern, header=""):
    rows = (
        pattern.format(n=n, row=n - 1, name=name, side=name.split()[0], part=name.split()[1])
        for n, name in enumerate(NAMES, 1)
    )
    return header + "\n".join(rows)


LOOKUPS = {
    "pandas.csv": lines("{row},{n},{name}", ",label,name\n"),
    "reset_index.csv": lines("{row},{n}.0,{name}", "index,label,name\n"),
    "r.csv": lines('"{n}",{n},"{name}"', '"id","region"\n'),
    "excel.csv": lines("{name};{n};#ff0000\n", "Our atlas\n\nROI Name;ROI ID;colour\n"),
    "sides.csv": lines("{row},20{n}.0,{part},{n},{side}", ",Their ID,Label Name,Our ID,hemi\n"),
    "bare.csv": lines("{n},{name}"),
    "spaces.txt": lines("{n} {name}"),
    "tabs.txt": lines("{n}\t{name}\t9\t9\t9\t0"),
    "titled.txt": lines("{n} {name}", "index name\n"),
    "fsleyes.lut": lines("{n} 0.5 1.0 0.00000 {name}"),
    "itksnap.txt": lines('  {n}  255 0 0  1 1 1  "{name}"', "# IDX -R- -G- -B-\n"),
}


@pytest.mark.parametrize("name", LOOKUPS)
def test_each_region_gets_its_own_name_from_any_kind_of_table(name, tmp_path):
    (tmp_path / name).write_text(LOOKUPS[name])
    atlas = (tmp_path / name).with_suffix(".nii")
    assert name_regions(atlas, [1, 2, 3, 4], are_volumes=False) == (NAMES, tmp_path / name, [])


@pytest.mark.parametrize(
    ("text", "names"),
    [("1 Area 44\n2 Area 45", ["Area 44", "Area 45"]), ("1 A_L 2001\n2 A_R 2002", ["A_L", "A_R"])],
)
def test_a_number_after_a_name_may_be_part_of_it(text, names, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    assert name_regions(tmp_path / "a.nii", [1, 2], are_volumes=False)[0] == names


def test_two_columns_that_could_number_the_regions_name_none(tmp_path):
    (tmp_path / "a.csv").write_text("old_id,new_id,name\n1,2,A\n2,1,B")
    names, _, (warning,) = name_regions(tmp_path / "a.nii", [1, 2], are_volumes=False)
    assert names == ["1", "2"] and "'old_id' and 'new_id'" in warning


def test_cerebra_is_named_by_its_own_table(data):
    names = name_regions(data / "mni/cerebra_labels.mgz", range(1, 103), are_volumes=False)[0]
    assert (names[47], names[98]) == ("Right Hippocampus", "Left Hippocampus")


@pytest.mark.parametrize("shift", [0, (0.3, 0.2, 0)])
def test_probabilities_from_ten_brains_have_plateaus_and_are_no_labels(shift, labels, tmp_path):
    tenths = sum(10.0 * ndimage.binary_erosion(labels == 4, iterations=n) for n in (1, 5, 9, 13))
    maps = np.rint(ndimage.shift(tenths, shift, order=1)).astype("u1")
    assert texture(torch.from_numpy(maps).float()).plateaus > MOST_PLATEAUS
    maps = np.stack([maps, maps[::-1]], 3)
    atlas = load_atlas(saved(tmp_path / "a.nii", maps))
    assert counts(atlas) == pytest.approx(slowly(maps) / 100, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "is_carried"),
    [
        ("tpl-MNI152NLin6Asym_atlas-a_dseg.nii", True),
        ("Schaefer2018_order_FSLMNI152_2mm.nii", True),
        ("tpl-MNI152NLin6Asym/a.nii", True),
        ("described.nii", True),
        ("tpl-MNI152NLin6Asym_space-MNI152NLin2009cAsym_dseg.nii", False),
        ("a.nii", False),
    ],
)
def test_an_atlas_that_says_it_is_in_fsls_space_is_carried(name, is_carried, labels, tmp_path):
    (tmp_path / "described.json").write_text('{"Space": "MNI152NLin6Asym"}')
    affine = np.array(TO_FSL) @ FSL if is_carried else FSL
    atlas = load_atlas(saved(tmp_path / name, labels, affine))
    assert counts(atlas) == pytest.approx(slowly(masks(labels)), abs=1)
    assert any("another template" in each for each in atlas.warnings) == is_carried


def test_a_table_shows_up_a_mirrored_atlas_and_its_own_gaps(labels, tmp_path):
    (tmp_path / "a.tsv").write_text("index\tname\n1\tLeft\n2\tRight\n3\tLeft\n")
    atlas = load_atlas(saved(tmp_path / "a.nii", labels[::-1]))
    assert atlas.names == ["Left_1", "Right", "Left_3", "4"]
    assert "no name for 1" in atlas.warnings[0] and "mirrored" in atlas.warnings[1]
