"""Fill HTML templates. Every value is escaped."""

from functools import cache
from typing import Any


@cache
def _environment() -> Any:
    import jinja2  # Not needed with --no-report.

    return jinja2.Environment(
        loader=jinja2.PackageLoader("brainseg_torch.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)
