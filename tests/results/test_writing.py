import copy

from brainseg_torch.io.bids import export_derivatives
from brainseg_torch.measures.contract import Finding
from brainseg_torch.results.summary import with_findings


def with_finding(result, finding):
    result = copy.copy(result)
    result.findings = {"own": finding}
    result.summary = with_findings(result.summary, result.findings)
    return result


def test_a_measures_own_file_is_written_exported_and_overwritten(result, tmp_path):
    name, folder = "surf/lh.white.surf.gii", tmp_path / "sub-01_T1w"
    finding = Finding(files={name: lambda: b"mesh"}, bids={name: "hemi-L_white.surf.gii"})
    with_finding(result, finding).save(folder, report=False)
    export_derivatives(folder, tmp_path / "out", overwrite=False)
    exported = tmp_path / "out/sub-01/anat/sub-01_hemi-L_white.surf.gii"
    assert (folder / name).read_bytes() == exported.read_bytes() == b"mesh"
    result.save(folder, report=False, overwrite=True)
    assert not (folder / "surf").exists()
