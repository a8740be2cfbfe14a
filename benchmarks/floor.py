"""Import torch, read a scan, and write the ten images of a result again: floor.py SCAN RESULT.

It prints the seconds that this takes, without those of reading the result.
"""

import sys
import tempfile
import time
from pathlib import Path

from brainseg_torch.cli.process import heavy_imports

started = time.perf_counter()
with heavy_imports():
    from brainseg_torch.io.folders import write_folder
    from brainseg_torch.io.images import read_image
grid = read_image(sys.argv[1]).grid
seconds = time.perf_counter() - started

import torch  # noqa: E402
from cases import voxels  # noqa: E402

images = {path.name: torch.from_numpy(voxels(path)) for path in Path(sys.argv[2]).glob("*.nii.gz")}
with tempfile.TemporaryDirectory() as folder:
    started = time.perf_counter()
    files = {name: lambda image=image: grid.encode(image) for name, image in images.items()}
    write_folder(Path(folder, "result"), files, overwrite=False)
    print(seconds + time.perf_counter() - started)
