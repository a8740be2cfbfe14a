"""The surfaces' files: their names in a result's folder and in BIDS, and how each is encoded."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

from torch import Tensor

from brainseg_torch.core.rounding import to_steps
from brainseg_torch.io.gifti import encode_labels, encode_shape, encode_surface
from brainseg_torch.measures.contract import Finding
from brainseg_torch.measures.cortex.hemispheres import Hemisphere
from brainseg_torch.measures.cortex.inflation import SPHERE_RADIUS, flipped_faces
from brainseg_torch.measures.cortex.regions import REGIONS, coloured

# As sMRIPrep names them.
BIDS = {
    "sphere.reg.surf": "space-fsaverage_desc-reg_sphere.surf",
    "aparc.label": "desc-aparc_dseg.label",
    "thickness.fsaverage5.shape": "space-fsaverage_den-10k_thickness.shape",
    "thickness_change.fsaverage5.shape": "space-fsaverage_den-10k_desc-change_thickness.shape",
}
Encoder = Callable[[], bytes]


def _as_finding(encoders: Mapping[tuple[str, str], Encoder]) -> Finding:
    paths = {(side, name): f"surf/{side}.{name}.gii" for side, name in encoders}
    return Finding(
        files={paths[key]: encoder for key, encoder in encoders.items()},
        bids={p: f"hemi-{s[0].upper()}_{BIDS.get(n, n)}.gii" for (s, n), p in paths.items()},
    )


def _rounded_sphere(found: Hemisphere) -> Tensor:
    """The sphere at its radius in the file. It is rounded, except where that would flip a face."""
    mesh, exact = found.mesh.on_cpu, SPHERE_RADIUS * found.sphere.cpu()
    sphere = to_steps(exact)
    while True:
        corners = mesh.faces[flipped_faces(mesh, sphere)].flatten()
        if sphere[corners].equal(exact[corners]):
            return sphere
        sphere[corners] = exact[corners]


def _encoders(side: str, found: Hemisphere) -> Iterator[tuple[str, Encoder]]:
    faces = found.mesh.on_cpu.faces
    for name, positions in (
        ("white", found.white),
        ("pial", found.pial),
        ("inflated", found.inflated),
    ):
        yield f"{name}.surf", partial(encode_surface, side, name, positions, faces)
    yield "sphere.reg.surf", lambda: encode_surface(side, "sphere", _rounded_sphere(found), faces)
    shapes = {"thickness": found.thickness_mm, "area": found.area_mm2, "sulc": found.depth_mm}
    for name, values in (shapes | {"thickness.fsaverage5": found.fsaverage5_thickness_mm}).items():
        yield f"{name}.shape", partial(encode_shape, side, name, values)
    yield "aparc.label", partial(encode_labels, side, "aparc", found.regions, coloured(REGIONS))


def surface_files(hemispheres: Mapping[str, Hemisphere]) -> Finding:
    """A finding with only `files` and `bids`."""
    return _as_finding({(s, n): e for s, h in hemispheres.items() for n, e in _encoders(s, h)})


def thickness_change(first: Finding | None, later: Finding | None) -> Finding:
    """The files of the later visit's thickness less the first's, if both have surfaces."""
    if not (first and first.product and later and later.product):
        return Finding()
    encoders: dict[tuple[str, str], Encoder] = {}
    for side in first.product:
        before, after = (each.product[side].fsaverage5_thickness_mm for each in (first, later))
        change = (after - before) * ((before > 0) & (after > 0))
        encoder = partial(encode_shape, side, "thickness change", change)
        encoders[side, "thickness_change.fsaverage5.shape"] = encoder
    return _as_finding(encoders)
