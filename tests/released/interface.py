"""List the importable package's interface, one fact to a line.

`PYTHONPATH=CHECKOUT python interface.py > measures/interface.txt` records that of a release.
"""

import argparse
import dataclasses
import inspect
import pkgutil
from importlib import import_module

import brainseg_torch
from brainseg_torch.cli import arguments, fast
from brainseg_torch.models.settings import TYPES

PACKAGES = ("brainseg_torch", "brainseg_torch.nn", "brainseg_torch.lightning")
# What the manual and the examples also import, and what a loaded model or a result leads to.
OTHERS = (
    *("transforms.monai:Segmentd", "transforms.monai:CorrectBiasd", "transforms.torchio:Segment"),
    *("transforms.torchio:CorrectBias", "simulation.demo_head:simulate_demo", "core.scan:Estimate"),
    *("models.segmenter:Segmenter", "models.segmenter:Prepared", "models.segmenter:Segmentation"),
    *("preprocess.brain:BrainFinder", "core.volume:Volume", "lightning.options:TrainingOptions"),
)


def parameters(function):
    """Each as `name`, or `name=default`. Those before `*` may be passed by position."""
    words = []
    for p in inspect.signature(function).parameters.values():
        if p.name == "self" or p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            continue
        words += ["*"] * (p.kind == p.KEYWORD_ONLY and "*" not in words)
        default = repr(p.default).replace(" ", "")
        words.append(p.name if p.default is p.empty else f"{p.name}={default}")
    return words


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("brainseg_torch")]
    names = {name for base in ours for name in vars(base)}
    names |= {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    return sorted(name for name in names if not name.startswith("_"))


def options(parser):
    for action in parser._actions:
        yield from ((parser.prog, option) for option in action.option_strings)
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from options(command)


def lines():
    for module in pkgutil.walk_packages(brainseg_torch.__path__, "brainseg_torch."):
        if "._" not in module.name:
            yield f"module {module.name}"
    paths = [f"{package}:{name}" for package in PACKAGES for name in import_module(package).__all__]
    for path in paths + [f"brainseg_torch.{each}" for each in OTHERS]:
        thing = pkgutil.resolve_name(path)
        if not inspect.isclass(thing) or not issubclass(thing, Exception):
            yield " ".join(["call", path, *parameters(thing)])
        for name in members(thing) if inspect.isclass(thing) else ():
            if inspect.isfunction(member := getattr(thing, name, None)):
                yield " ".join(["call", f"{path}.{name}", *parameters(member)])
            else:
                yield f"attribute {path} {name}"
    for kind, home in TYPES.items():  # A part's arguments are its settings.
        path = "brainseg_torch." + ":".join(home.rsplit(".", 1))
        yield f"type {kind}"
        yield " ".join(["call", path, *parameters(pkgutil.resolve_name(path))])
    for parser in (arguments.build_parser(), fast.build_parser()):
        yield from (f"option {command} {option}" for command, option in options(parser))


if __name__ == "__main__":
    print(*dict.fromkeys(lines()), sep="\n")
