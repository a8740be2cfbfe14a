"""The public interface changes only on purpose, and the API reference covers all of it."""

import inspect
import re
from importlib import import_module
from pathlib import Path

HERE = Path(__file__).parent
TRANSFORMS = {"torchio": ["Segment", "CorrectBias"], "monai": ["Segmentd", "CorrectBiasd"]}
RETURNED = ("Result", "LongitudinalResult", "Scan", "InputError", "TissueMaps", "MixtureFit")


def public():
    packages = [import_module(f"brainseg_torch{part}") for part in ("", ".nn", ".lightning")]
    names = {package: package.__all__ for package in packages}
    names |= {import_module(f"brainseg_torch.transforms.{m}"): n for m, n in TRANSFORMS.items()}
    return {f"{m.__name__}.{name}": getattr(m, name) for m in names for name in names[m]}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([each.replace(annotation=each.empty) for each in parameters])


def signatures():
    for path, thing in public().items():
        yield path if thing.__name__ in RETURNED else f"{path}{signature(thing)}"
        for method in ("forward", "save"):
            if hasattr(thing, method) and "lightning" not in path:
                yield f"{path}.{method}{signature(getattr(thing, method))}"


def test_the_public_signatures_are_the_listed_ones():
    assert list(signatures()) == (HERE / "public_api.txt").read_text().splitlines()


def test_the_reference_has_every_public_name_and_no_other():
    listed = re.findall(r"^::: (.+)", (HERE.parent / "docs/api.md").read_text(), re.M)
    assert listed == [f"{thing.__module__}.{thing.__name__}" for thing in public().values()]
