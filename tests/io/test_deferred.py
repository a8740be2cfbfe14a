import subprocess
import sys

PROGRAM = """
import sys, brainseg_torch.io, nibabel
assert "pydicom" not in sys.modules
extension = nibabel.nifti1.Nifti1DicomExtension(2, b"\\x10\\x00\\x20\\x00LO\\x02\\x0042")
print(extension.get_content().PatientID)
"""


def test_nibabel_loads_pydicom_only_when_it_needs_it():
    assert subprocess.check_output([sys.executable, "-c", PROGRAM], text=True) == "42\n"
