"""From quality figures to warnings. A cause that is known takes the place of its symptoms."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from brainseg_torch.core.errors import InputError
from brainseg_torch.qc.limits import COVERAGE, excesses

Quality = Mapping[str, Any]
THICKEST_MM, SMALLEST_BRAIN_ML, FORMLESS = 5.5, 250, 0.48
MISMATCHES = {
    "mirrored": "one of the two is mirrored, with left and right swapped",
    "different": "it seems to show another person, or could not be aligned",
}


class Check(NamedTuple):
    """A warning, when it is given, and the names of the checks that it `explains`."""

    fails: object
    message: str
    explains: Sequence[str] = ()


def _beyond(quality: Quality) -> set[str]:
    return {name for name, excess in excesses(quality).items() if excess > 0}


def _is_infant(q: Quality, odd: set[str]) -> bool:
    """Size alone tells until six months. Later a brain is as large as a small adult's, so it takes
    the lack of contrast in a T1-weighted scan, or the narrow ventricles of the young."""
    is_unripe = 0.9 < q["grey_over_white"] < 1.1 and 0.55 < q["csf_over_white"] < 0.9
    is_young = q["brain_ml"] < 1020 and q["ventricle_share"] < 0.02
    is_small = "atlas_scale" in odd or (q["atlas_scale"] < 0.8 and (is_unripe or is_young))
    return is_small and "atlas_stretch" not in odd and not q["cut_off"]


def _causes(q: Quality, odd: set[str]) -> dict[str, Check]:
    """Each may explain only those below it."""
    return {
        "hemisphere": Check(
            odd & {"one_sided_loss_ml", "side_brightness"},
            "Most of one hemisphere is missing or replaced by fluid, so the volumes are not those "
            "of a whole brain. A cavity is partly labelled as tissue: pass it as --lesion.",
            (
                *("blanked", "ventricles", "infant", "gadolinium", "atlas", "pattern", "bias"),
                *("csf", "lesion", "wm_lesions", "volumes"),
            ),
        ),
        "blanked": Check(
            "blanked_cm2" in odd,
            f"Part of the brain is missing: blanked voxels cut it over {q['blanked_cm2']:.0f} cm², "
            "as defacing or a mask can. The volumes are too small.",
            ("infant",),
        ),
        "clipped": Check(
            "clipped_share" in odd,
            f"The intensities are clipped: {q['clipped_share']:.0%} of the tissue is saturated at "
            "the top of the range, which shifts the border of grey and white matter. Use the "
            "original image.",
        ),
        "equalised": Check(
            "histogram_unevenness" in odd,
            "The histogram is flat, as if it was equalised. That shifts the borders between "
            "tissues. Use the original image.",
        ),
        "ventricles": Check(
            "ventricle_share" in odd and "csf_contrast_to_noise" not in odd,
            "The ventricles are very large, as in hydrocephalus or severe atrophy. The model has "
            "seen no such brain, so check the labels around them.",
            ("atlas", "volumes"),
        ),
        "infant": Check(
            _is_infant(q, odd),
            f"The brain is as small as an infant's ({q['brain_ml']:.0f} ml). The model knows adult "
            "brains, and before about two years of age unmyelinated white matter is taken for "
            "grey. If this is an adult, check the voxel size.",
            ("motion", "atlas", "pattern", "volumes"),
        ),
        "motion": Check(
            odd & {"ripple", "air_ghosts"},
            "The image has ghosts or ripples along one axis, as head motion leaves. They bias the "
            "volumes.",
            ("pattern",),
        ),
        "gadolinium": Check(
            "bright_vessel_share" in odd and "atlas_fit" not in odd,
            "Vessels are far brighter than white matter, as after a contrast agent such as "
            "gadolinium. They and the meninges may be labelled as tissue. Prefer a scan from "
            "before it.",
        ),
    }


def _symptoms(q: Quality, odd: set[str], slice_mm: float) -> dict[str, Check]:
    return {
        "atlas": Check(
            odd & {"atlas_fit", "atlas_rotation_degrees", "atlas_stretch"},
            "The brain fits the atlas badly. The header's orientation or voxel size may be wrong, "
            "or a part as large as a hemisphere is missing or was not found. Check the mask.",
        ),
        "pattern": Check(
            odd & {"sketch_certainty", "sketch_agreement"},
            "The intensities do not form the pattern of brain tissue. Look for motion, noise or "
            "an unusual contrast.",
        ),
        "contrast": Check(
            "contrast_to_noise" in odd,
            f"Grey and white matter are only {q['contrast_to_noise']:.1f} standard deviations "
            "apart. With so little contrast, or so much noise, their border is unreliable.",
        ),
        "bias": Check(
            "bias_range" in odd,
            f"The bias field varies {q['bias_range']:.1f}-fold. Check the corrected image.",
        ),
        "blur": Check(
            "sharpness" in odd, "The image is so blurred that the cortex cannot be resolved."
        ),
        "csf": Check(
            "csf_contrast_to_noise" in odd,
            "CSF and grey matter have nearly the same intensity, so their border is unreliable.",
        ),
        "mask": Check(
            "mask_in_brain" in odd, "Much of the mask does not look like brain. Check the mask."
        ),
        "convergence": Check(
            not q["converged"], "The tissue model did not converge. Check the labels."
        ),
        "lesion": Check(
            "abnormal_ml" in odd,
            "Some tissue has outlier intensities, as a tumour, an infarct or another lesion would. "
            "It may be mislabelled. Pass --lesion to keep it out of the volumes.",
        ),
        "wm_lesions": Check(
            "wm_lesion_ml" in odd,
            "There seems to be a heavy load of white-matter lesions, which are then counted as "
            "grey matter or fluid. Pass --measure lesions to keep them out of the tissues.",
        ),
        "view": Check(
            q["cut_off"],
            f"The field of view cuts off the brain ({', '.join(q['cut_off'])}), so the volumes "
            "are too small.",
        ),
        "volumes": Check(
            not q["plausible_volumes"],
            f"The volumes are implausible for a whole brain ({q['brain_ml']:.0f} ml in all), or "
            "so are the tissues' shares.",
        ),
        "slices": Check(
            slice_mm > THICKEST_MM,
            f"Slices of {slice_mm:.1f} mm mix the tissues, so the labels are coarse.",
        ),
    }


def warnings_from(quality: Quality, spacing_mm: Sequence[float]) -> list[str]:
    """Plain words for each figure that is out of bounds."""
    odd, explained, messages = _beyond(quality), set[str](), []
    for name, check in (_causes(quality, odd) | _symptoms(quality, odd, max(spacing_mm))).items():
        if check.fails and name not in explained:
            messages.append(check.message)
            explained.update(check.explains)
    return messages + _about_channels(quality)


def _about_channels(quality: Quality) -> list[str]:
    mismatches = [
        f"Channel {number} does not match the first scan: {MISMATCHES[match]}. Check the files, "
        "or leave it out."
        for number, match in enumerate(quality.get("channel_match", ()), 2)
        if match in MISMATCHES
    ]
    return mismatches + [
        f"Channel {number} covers {fraction:.0%} of the brain. The rest relies on the first."
        for number, fraction in enumerate(quality["channel_coverage"], 2)
        if fraction < COVERAGE.low
    ]


def refuse_unless_brain(quality: Quality) -> None:
    """It takes two signs that agree. One alone is a warning."""
    odd = _beyond(quality)
    if {"skull_brightness", "contrast_to_noise"} <= odd and quality["csf_over_white"] < 1.5:
        raise InputError("looks like a CT, not MRI: its skull is brighter than its brain.")
    is_formless = quality["sketch_certainty"] < FORMLESS and "contrast_to_noise" in odd
    if "atlas_fit" in odd and (is_formless or quality["brain_ml"] < SMALLEST_BRAIN_ML):
        raise InputError(
            f"is no brain MRI: the {quality['brain_ml']:.0f} ml that look most like a brain do not "
            "fit the atlas. Check that it is a magnitude image of a head, and its voxel size."
        )
