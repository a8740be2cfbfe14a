import copy
import gzip
import shutil
import warnings
import zipfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK
import torch
from helpers import summary_of
from pydicom import Dataset, uid
from pydicom.data import get_testdata_file

import brainseg_torch as bs
from brainseg_torch.cli.main import main
from brainseg_torch.io import sources
from brainseg_torch.io.dicom.pixels import decode_with_gdcm
from brainseg_torch.io.formats import LPS_TO_RAS, scan_date
from brainseg_torch.io.images import read_image

VOXELS = np.random.default_rng(0).integers(1, 1000, (10, 32, 36))  # Slices, rows, columns.
T2 = {"RepetitionTime": 4000, "EchoTime": 90, "ScanningSequence": "SE"}


def tagged(dataset=None, **tags):
    dataset = Dataset() if dataset is None else dataset
    for name, value in tags.items():
        setattr(dataset, name, value)
    return dataset


def series(number=3, description="anatomy", voxels=VOXELS, mm=4.0, **tags):
    """Classic axial slices of a T1-weighted scan, which span a head."""
    usual = {
        "SOPClassUID": uid.MRImageStorage, "Modality": "MR", "SeriesInstanceUID": f"1.2.{number}",
        "SeriesNumber": number, "SeriesDescription": description, "PatientName": "Doe^Jane",
        "PatientID": "X90210", "ImageType": ["ORIGINAL", "PRIMARY", "M"], "PixelSpacing": [mm, 3],
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "ScanningSequence": "GR",
        "RepetitionTime": 8, "EchoTime": 3,
    }  # fmt: skip
    slices = []
    for index, plane in enumerate(voxels):
        own = {"InstanceNumber": index + 1, "ImagePositionPatient": [5, 6, 10 * index]}
        slices.append(tagged(**usual | own | tags))
        slices[-1].set_pixel_data(plane.astype("u2"), "MONOCHROME2", 12)
    return slices


def enhanced(slices):
    """One multi-frame file, with the orientation shared and the rest per frame."""
    file = copy.deepcopy(slices[0])
    file.set_pixel_data(np.stack([each.pixel_array for each in slices]), "MONOCHROME2", 12)
    file.SharedFunctionalGroupsSequence = [
        tagged(
            PlaneOrientationSequence=[tagged(ImageOrientationPatient=file.ImageOrientationPatient)],
            PixelMeasuresSequence=[tagged(PixelSpacing=file.PixelSpacing)],
        )
    ]
    file.PerFrameFunctionalGroupsSequence = [
        tagged(
            FrameContentSequence=[tagged(InStackPositionNumber=each.InstanceNumber)],
            PlanePositionSequence=[tagged(ImagePositionPatient=each.ImagePositionPatient)],
            MREchoSequence=[tagged(EffectiveEchoTime=float(each.EchoTime))],
            MRImageFrameTypeSequence=[
                tagged(ComplexImageComponent="PHASE" if "P" in each.ImageType else "MAGNITUDE")
            ],
            PixelValueTransformationSequence=[tagged(RescaleSlope=each.get("RescaleSlope", 1))],
        )
        for each in slices
    ]
    del file.ImagePositionPatient, file.ImageOrientationPatient, file.PixelSpacing, file.EchoTime
    return [tagged(file, SOPClassUID=uid.EnhancedMRImageStorage)]


def written(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for index, file in enumerate(files):
        file.save_as(folder / f"IM{index * 7 % 101}", enforce_file_format=True)
    return folder


def assert_is_the_scan(image, scale=1.0):
    np.testing.assert_allclose(image.volume.data[0], scale * VOXELS.T[::-1, ::-1], rtol=1e-5)
    expected = [[3, 0, 0, -5 - 35 * 3], [0, 4, 0, -6 - 31 * 4], [0, 0, 10, 0]]
    np.testing.assert_allclose(image.volume.affine[:3], expected, atol=0.02)


def ge_phase():
    slices = series(voxels=VOXELS[::-1], Manufacturer="GE MEDICAL SYSTEMS", AcquisitionNumber=0)
    for each in slices:
        each.private_block(0x43, "GEMS_PARM_01", create=True).add_new(0x2F, "SS", 1)
    return slices


def sloped():
    slices = series(voxels=VOXELS * np.arange(10)[:, None, None].clip(1, 4))
    return [
        tagged(each, RescaleSlope=f"{1 / min(max(n, 1), 4):.8f}") for n, each in enumerate(slices)
    ]


def phase():
    return series(voxels=VOXELS[::-1], ImageType=["ORIGINAL", "PRIMARY", "P"])


SAME = {
    "shuffled": lambda: series()[::-1],
    "duplicates": lambda: series() + series()[:4],
    "localiser": lambda: series(ImageOrientationPatient=[0, 1, 0, 0, 0, -1])[:1] + series(),
    "parallel localiser": lambda: series(voxels=VOXELS[::-1], ImageType="LOCALIZER")[:1] + series(),
    "rounded": lambda: series()[:5] + series(ImageOrientationPatient=[1, 1e-5, 0, 0, 1, 0])[5:],
    "phase": lambda: phase() + series(),
    "GE phase": lambda: ge_phase() + series(),
    "slopes": sloped,
    "enhanced interleaved": lambda: enhanced(series()[::2] + series()[1::2]),
    "enhanced slopes": lambda: enhanced(sloped()),
    "enhanced phase": lambda: enhanced(phase() + series()),
    "enhanced split": lambda: enhanced(series()[:6]) + enhanced(series()[6:]),
}


@pytest.mark.parametrize("way", SAME)
def test_a_series_reads_the_same_however_it_is_laid_out(way, tmp_path):
    image = read_image(written(tmp_path, SAME[way]()))
    assert_is_the_scan(image)
    assert not image.warnings


@pytest.mark.parametrize("pack", [list, enhanced])
def test_echoes_are_combined_with_a_word(pack, tmp_path):
    image = read_image(written(tmp_path, pack(series(voxels=2 * VOXELS) + series(EchoTime=7))))
    assert_is_the_scan(image, 2.5**0.5)
    assert "2 echoes" in image.notes[1]


def test_of_a_pd_and_a_t2_echo_the_t2_is_taken(tmp_path):
    first = series(3, "pd+t2_tse", VOXELS[::-1], **T2 | {"EchoTime": 12})
    assert_is_the_scan(read_image(written(tmp_path, first + series(3, "pd+t2_tse", **T2))))


@pytest.mark.parametrize("syntax", [uid.RLELossless, uid.DeflatedExplicitVRLittleEndian])
def test_pydicoms_own_compressions(syntax, tmp_path):
    (file,) = enhanced(series())
    if syntax.is_compressed:
        file.compress(syntax)
    file.file_meta.TransferSyntaxUID = syntax
    assert_is_the_scan(read_image(written(tmp_path, [file]) / "IM0"))


@pytest.mark.parametrize("pack", [list, enhanced])
@pytest.mark.parametrize("compressor", ["JPEG", "JPEG2000"])
def test_lossless_jpeg(compressor, pack, tmp_path):
    files = pack(sloped())
    for file in files:
        image = SimpleITK.GetImageFromArray(file.pixel_array)
        SimpleITK.WriteImage(image, tmp_path / "a.dcm", True, compressor=compressor)
        packed = pydicom.dcmread(tmp_path / "a.dcm")
        assert packed.file_meta.TransferSyntaxUID.is_compressed
        file.file_meta.TransferSyntaxUID = packed.file_meta.TransferSyntaxUID
        file["PixelData"], file.BitsStored, file.HighBit = packed["PixelData"], 16, 15
    assert_is_the_scan(read_image(written(tmp_path / "study", files)))


@pytest.mark.parametrize("name", ["jpeg_ls_lossless", "bigendian", "implicit"])
def test_other_transfer_syntaxes_decode_as_the_plain_file(name, tmp_path):
    file, plain = (
        pydicom.dcmread(get_testdata_file(f"MR_small{each}.dcm", download=False))
        for each in (f"_{name}", "")
    )
    for index in range(8):
        tagged(file, ImagePositionPatient=[0, 0, index]).save_as(tmp_path / str(index))
    assert (
        read_image(tmp_path).volume.data[0, ..., 3].numpy() == plain.pixel_array.T[::-1, ::-1]
    ).all()
    if name == "jpeg_ls_lossless":  # As where pydicom has no plugin for it.
        assert (decode_with_gdcm(file) == plain.pixel_array).all()


@pytest.mark.parametrize(
    "way", ["folder", "DICOMDIR", "zip", "gztar", "xztar", "gzipped", "no preamble"]
)
def test_a_study_is_found_however_it_is_packed(way, tmp_path):
    path = study = tmp_path / "study"
    written(study / "A/1", series(1, "localizer")[:3])
    for file in written(study / "A/2", series()).iterdir():
        raw = file.read_bytes()
        file.write_bytes({"gzipped": gzip.compress(raw), "no preamble": raw[132:]}.get(way, raw))
    (study / "README").write_text("Not an image")
    (study / "viewer.dll").write_bytes(b"\x08\x00" + bytes(range(256)))
    (study / "DICOMDIR").write_bytes(bytes(128) + b"DICM")
    if way in ("zip", "gztar", "xztar"):
        path = shutil.make_archive(study, way, study)
    assert_is_the_scan(read_image(study / way if way == "DICOMDIR" else path))


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_zip_file_may_use_any_method(method, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", method) as archive:
        for file in written(tmp_path / "study", enhanced(series())).iterdir():
            archive.write(file, file.name)
    assert_is_the_scan(read_image(tmp_path / "a.zip"))


BETTER = [
    ({"description": "t1_mprage"}, {"description": "t2_tse", "mm": 3, **T2}),
    (T2, {**T2, "InversionTime": 2500, "description": "t2_tirm"}),
    ({**T2, "InversionTime": 2500}, {**T2, "EchoTime": 15}),
    ({"description": "Ax T1 FLAIR"}, {"description": "Ax T2 FLAIR", **T2}),
    ({"description": "sT1W_3D_TFE", "mm": 3}, {"description": "T1 SE"}),
    ({"description": "T1 pre"}, {"description": "T1 +C", "mm": 3}),
    ({}, {"ContrastBolusAgent": "Dotarem", "mm": 3}),
    ({}, {"ImageType": ["DERIVED", "SECONDARY", "MPR"], "mm": 3}),
    ({"ImageType": ["ORIGINAL", "PRIMARY", "M", "NORM"]}, {}),
    ({"ImageType": ["DERIVED", "PRIMARY", "UNI"]}, {"description": "mp2rage_INV2"}),
    (T2, {"description": "AAHead_Scout"}),
    (T2, {"description": "TOF_3D"}),
    (T2, {"description": "gre", "EchoTime": 20}),
    (T2, {"ScanningSequence": ["EP", "GR"]}),
    (T2, {"description": "T1 C-spine"}),
    (T2, {"Modality": "CT"}),
]


@pytest.mark.parametrize(("better", "worse"), BETTER)
def test_the_better_series_is_taken_and_named(better, worse, tmp_path):
    written(tmp_path, series(2, **worse) + series(3, **better) + series(4, **worse))
    assert read_image(tmp_path).notes[0].startswith("Took DICOM series 3 ")


def test_equal_series_are_listed_without_the_patient_and_chosen_by_number_or_text(tmp_path):
    written(tmp_path, series(3, "T1 DOE x90210", VOXELS[::-1]) + series(13, "T1 again"))
    for asked in (None, "t1", "9"):
        with pytest.raises(bs.InputError, match=r"series 3 'T1 \* \*'.*series 13 'T1 again'"):
            read_image(tmp_path, asked)
    for asked in ("13", "AGAIN"):
        assert_is_the_scan(read_image(tmp_path, asked))


@pytest.mark.parametrize("pack", [list, enhanced])
@pytest.mark.parametrize("echoes", [1, 2])
def test_a_lone_lost_slice_is_filled_in_with_a_warning(pack, echoes, tmp_path):
    slices = [each for n in range(echoes) for each in series(EchoTime=3 + n, StudyDate="20240131")]
    image = read_image(written(tmp_path, pack([s for s in slices if s.InstanceNumber != 5])))
    (warning,) = image.warnings
    assert "missing a slice (instance 5)" in warning and scan_date(tmp_path) == "20240131"
    filled = image.volume.data[0, ..., 4]
    np.testing.assert_allclose(filled, VOXELS[[3, 5]].mean(0).T[::-1, ::-1], rtol=1e-5)
    filled[:] = torch.tensor(VOXELS[4].T[::-1, ::-1].copy())
    assert_is_the_scan(image)


REFUSED = {
    r"missing a slice \(instance 5\)": lambda: series()[:4] + series()[6:],
    r"missing a slice \(instance 2\)": lambda: enhanced(series()[:1] + series()[3:]),
    "too many to fill": lambda: [
        s for n, s in enumerate(series(voxels=VOXELS.repeat(2, 0))) if n % 5 != 2
    ],
    "CT, not MRI": lambda: series(Modality="CT"),
    "phase images": phase,
    "time series": lambda: [s for n in range(6) for s in series(AcquisitionNumber=n)],
    "several patients": lambda: series() + series(4, PatientID="2", **T2),
    "damaged, cut off": lambda: [*series()[:9], tagged(series()[9], PixelData=bytes(8))],
    "no DICOM images": list,
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_segmented_is_refused_with_its_cause(cause, tmp_path):
    with pytest.raises(bs.InputError, match=f"study .*{cause}"):
        read_image(written(tmp_path / "study", REFUSED[cause]()))


@pytest.mark.parametrize(
    ("name", "cause"), [("../a", "leaves"), ("/a", "leaves"), ("C:\\a", "leaves"), ("a", "limit")]
)
def test_an_archive_that_is_too_large_or_leaves_its_folder(name, cause, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MAX_STUDY_BYTES", 1000)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, bytes(2000))
    with pytest.raises(bs.InputError, match=rf"a\.zip .*{cause}"):
        read_image(tmp_path / "a.zip")


def test_a_real_series_reads_as_its_nifti_twin(data):
    found = read_image(data / "scans/formats/thick_dicom").volume
    twin = read_image(data / "scans/thick_T1w.nii.gz").volume
    assert found.same_grid(twin) and torch.equal(found.data, twin.data)


def test_a_real_philips_enhanced_header_is_placed_as_nibabel_places_it():
    path = Path(nib.__file__).parent / "nicom/tests/data/philips_mprage.dcm.gz"
    with gzip.open(path) as file, warnings.catch_warnings(action="ignore"):
        from nibabel.nicom.dicomwrappers import wrapper_from_data

        theirs = wrapper_from_data(pydicom.dcmread(file))
        twin = nib.Nifti1Image(np.zeros(theirs.image_shape, "u1"), LPS_TO_RAS @ theirs.affine)
    image = read_image(path)
    assert image.volume.same_grid(read_image(twin).volume) and "(T1, 176 slices" in image.notes[0]


def test_the_command_says_which_series_and_nothing_of_the_patient(head, tmp_path, capsys):
    slices = series(5, "T1 of Jane Doe", np.asarray(head[0].dataobj).T.clip(0, 4095))
    for index, each in enumerate(slices):
        tagged(each, PixelSpacing=[2.5, 2.5], ImagePositionPatient=[0, 0, 2.5 * index])
        each.ImageOrientationPatient = [-1, 0, 0, 0, -1, 0]
    study = written(tmp_path / "study", slices + series(6))
    words = ["segment", str(study), "-o", str(study / "out"), "--series"]
    assert main([*words, "5"]) == main([*words, "5"]) == 0 and main([*words, "6"]) == 1
    said = capsys.readouterr().err
    assert "series 5 'T1 of * *'" in said and not summary_of(study / "out/study")["warnings"]
    texts = [p.read_text() for p in (study / "out").rglob("*") if p.suffix in (".json", ".html")]
    assert not any(word in text for word in ("Jane Doe", "X90210") for text in (said, *texts))
