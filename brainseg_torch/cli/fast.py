"""`brainseg-fast`: the options of FSL's `fast`. Nothing here imports torch."""

import argparse
import os
from importlib import import_module
from pathlib import Path

from brainseg_torch.cli.process import ending_cleanly, exit_status, heavy_imports

EXTENSIONS = {
    "NIFTI_GZ": ".nii.gz",
    "NIFTI": ".nii",
    "NIFTI_PAIR": ".img",
    "NIFTI_PAIR_GZ": ".img.gz",
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="brainseg-fast",
        description="Segment skull-stripped images, with the options and files of FSL's fast.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("images", nargs="+", metavar="IMAGE")
    add(
        "-n",
        "--class",
        dest="classes",
        type=int,
        default=3,
        choices=range(2, 9),
        metavar="N",
        help="number of classes, 2 to 8 (default 3)",
    )
    add(
        "-t",
        "--type",
        type=int,
        default=1,
        choices=(1, 2, 3),
        help="1 T1, 2 T2, 3 PD; 2 reverses the class order",
    )
    add("-S", "--channels", type=int, default=1, help="number of images (default 1)")
    add("-o", "--out", help="base name of the outputs (default: the last image's)")
    add("-I", "--iter", type=int, default=4, help="iterations; 0 estimates no bias (default 4)")
    add("-O", "--fixed", type=int, default=4, help="further iterations (default 4)")
    add("-W", "--init", type=int, help="iterations of the initial fit")
    add("-l", "--lowpass", type=float, help="use a low-pass bias field of this FWHM in mm")
    add("-H", "--Hyper", type=float, default=0.1, help="MRF weight of the labels (default 0.1)")
    add("-N", "--nobias", action="store_true", help="estimate no bias field")
    add("--nopve", action="store_true", help="write no partial volumes")
    add("-b", dest="bias", action="store_true", help="write the bias field (_bias)")
    add("-B", dest="restore", action="store_true", help="write the bias-corrected image (_restore)")
    add("-g", "--segments", action="store_true", help="write a mask per class (_seg_N)")
    add(
        "-p",
        dest="probabilities",
        action="store_true",
        help="write each class's posterior (_prob_N)",
    )
    add("-v", "--verbose", action="store_true", help="name each file and print the volumes")
    add("-f", "--fHard", type=float, default=0.02, help="MRF weight while fitting (default 0.02)")
    add("-R", "--mixel", type=float, default=0.3, help="MRF weight of mixel types (default 0.3)")
    add(
        "-a",
        dest="matrix",
        type=Path,
        help="initialise with priors, placed by this FLIRT standard-to-input matrix",
    )
    add(
        "-A",
        dest="priors",
        nargs=3,
        default=[],
        metavar="PRIOR",
        help="your own CSF, GM and WM priors",
    )
    add(
        "-P",
        "--Prior",
        action="store_true",
        help="use the priors throughout, not only to initialise",
    )
    add("-s", "--manualseg", type=Path, metavar="FILE", help="each class's initial intensity")
    return parser


def _existing(name: str) -> Path:
    """The file that a name stands for. As in FSL, its extension may be left out."""
    candidates = (Path(name + extension) for extension in ("", *EXTENSIONS.values()))
    return next((path for path in candidates if path.is_file()), Path(name))


def main(words: list[str] | None = None) -> int:
    parser = build_parser()
    arguments = parser.parse_intermixed_args(words)
    if arguments.channels != len(arguments.images):
        parser.error(f"-S is {arguments.channels}, but {len(arguments.images)} image(s) were given")
    weights = arguments.Hyper, arguments.fHard, arguments.mixel
    if min(arguments.iter, arguments.fixed, arguments.init or 0, *weights) < 0:
        parser.error("-I, -O, -W, -H, -f and -R cannot be negative")
    output_type = os.environ.get("FSLOUTPUTTYPE") or "NIFTI_GZ"
    if output_type not in EXTENSIONS:
        parser.error(f"FSLOUTPUTTYPE={output_type} is not supported: use {', '.join(EXTENSIONS)}")
    arguments.images = [_existing(name) for name in arguments.images]
    arguments.priors = [_existing(name) for name in arguments.priors]
    with heavy_imports(segments=True):
        module = import_module("brainseg_torch.cli.fast_outputs")
    with ending_cleanly():
        return exit_status(lambda: module.run(arguments, EXTENSIONS[output_type]))
