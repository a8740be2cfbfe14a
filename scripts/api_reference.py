"""Write docs/api.md from the docstrings of the public names."""

import inspect
import re
from importlib import import_module
from pathlib import Path
from typing import Any

PAGE = Path(__file__).parents[1] / "docs/api.md"
PACKAGES = ("brainseg_torch", "brainseg_torch.nn", "brainseg_torch.lightning")
# The rest of a class is for the package itself, or is Lightning's own interface.
METHODS = {
    "Result": ["save"],
    "LongitudinalResult": ["save"],
    "Scan": ["on_grid", "corrected", "averaged", "subsampled", "crop", "initial_posterior"],
}
NOT_CONSTRUCTED = ("Result", "LongitudinalResult", "Scan", "InputError", "TissueMaps", "MixtureFit")


def call(name: str, function: Any) -> str:
    """A signature without its annotations."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    bare = [p.replace(annotation=p.empty) for p in parameters]
    return f"`{name}{inspect.Signature(bare)}`"


def markdown(docstring: str | None) -> str:
    """Turn the entries under `Args:` and its like into lists."""
    text = re.sub(r"\n {8,}", " ", inspect.cleandoc(docstring or ""))
    text = re.sub(r"^ {4}([\w, ]+): ", r"- `\1`: ", text, flags=re.M)
    return re.sub(r"^(Args|Attributes|Raises):$", r"\1:\n", text, flags=re.M)


def entry(name: str, thing: Any) -> list[str]:
    parts = [f"### {name}", *([] if name in NOT_CONSTRUCTED else [call(name, thing)])]
    parts.append(markdown(thing.__doc__))
    properties = [
        f"- `{key}`: {markdown(member.__doc__).splitlines()[0]}"
        for key, member in (vars(thing).items() if name == "Result" else ())
        if inspect.ismethoddescriptor(member) and key[0] != "_"
    ]
    parts[-1] = "\n".join([parts[-1], *properties])
    is_stage = inspect.isclass(thing) and "lightning" not in thing.__module__
    for method in METHODS.get(name, ["forward"] if is_stage and hasattr(thing, "forward") else []):
        function = getattr(thing, method)
        parts += [call(f".{method}", function), markdown(function.__doc__)]
    return parts


def page() -> str:
    parts = [
        "# API reference",
        "`python scripts/api_reference.py` builds this from the docstrings.",
    ]
    for package in map(import_module, PACKAGES):
        parts += [f"## {package.__name__}", markdown(package.__doc__)]
        for name in package.__all__:
            parts += entry(name, getattr(package, name))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
