"""From quality metrics to warnings. A known cause replaces the warnings about its symptoms."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from brainseg_torch.core.errors import InputError
from brainseg_torch.qc.limits import COVERAGE, excesses

Quality = Mapping[str, Any]
THICKEST_MM, SMALLEST_BRAIN_ML, FORMLESS = 5.5, 250, 0.48
SIGNS_OF_PATHOLOGY = "lesion", "wm_lesions"
MISMATCHES = {
    "mirrored": "one of the two is mirrored, with left and right swapped",
    "different": "it seems to show another person, or could not be aligned",
}


class Check(NamedTuple):
    """A warning, when it is given, and the names of the checks that it `explains`.

    Its first sentence says what was found. The others say what to look at, and what to do.
    """

    fails: object
    message: str
    explains: Sequence[str] = ()


def _beyond(quality: Quality) -> set[str]:
    return {name for name, excess in excesses(quality).items() if excess > 0}


def _is_infant(q: Quality, odd: set[str]) -> bool:
    """Whether this looks like an infant's brain.

    Up to six months, size alone tells. Later a brain is as large as a small adult's, so it must
    also show poor T1 contrast or the narrow ventricles of the young.
    """
    is_unripe = 0.9 < q["grey_over_white"] < 1.1 and 0.55 < q["csf_over_white"] < 0.9
    is_young = q["brain_ml"] < 1020 and q["ventricle_share"] < 0.02
    is_small = "atlas_scale" in odd or (q["atlas_scale"] < 0.8 and (is_unripe or is_young))
    return is_small and "atlas_stretch" not in odd and not q["cut_off"]


def _causes(q: Quality, odd: set[str]) -> dict[str, Check]:
    """Each may explain only those below it."""
    return {
        "hemisphere": Check(
            odd & {"one_sided_loss_ml", "side_brightness"},
            "Most of one hemisphere is missing or replaced by fluid, so the volumes are not "
            "those of a whole brain. Look at the axial slices. If part of a cavity is labelled as "
            "tissue, draw a mask of it and pass that as --lesion.",
            (
                *("blanked", "ventricles", "infant", "gadolinium", "atlas", "pattern", "bias"),
                *("csf", "lesion", "wm_lesions", "volumes"),
            ),
        ),
        "blanked": Check(
            "blanked_cm2" in odd,
            "Part of the brain is missing, as after defacing or masking, so the volumes are too "
            "small. Look for a straight edge through the brain: blanked voxels cut it over "
            f"{q['blanked_cm2']:.0f} cm². Segment the scan from before that step.",
            ("infant",),
        ),
        "clipped": Check(
            "clipped_share" in odd,
            "The intensities are clipped, which shifts the border of grey and white matter. Look "
            f"for a spike at the top of the histogram: {q['clipped_share']:.0%} of the tissue is "
            "saturated. Use the original image from the scanner.",
        ),
        "equalised": Check(
            "histogram_unevenness" in odd,
            "The image seems to have been histogram-equalised, which shifts the borders between "
            "tissues. Look for a flat histogram, without a peak for each tissue. Use the "
            "original image from the scanner.",
        ),
        "ventricles": Check(
            "ventricle_share" in odd and "csf_contrast_to_noise" not in odd,
            "The ventricles are very large, as in hydrocephalus or severe atrophy. Look at the "
            "labels around them, where the model is least reliable. Exclude the scan if part of "
            "a ventricle is labelled as tissue.",
            ("atlas", "volumes"),
        ),
        "infant": Check(
            _is_infant(q, odd),
            f"The brain is as small as an infant's ({q['brain_ml']:.0f} ml), and the model was "
            "trained on adults. Look for unmyelinated white matter that is labelled as grey. "
            "Under two years of age, use a tool made for infants. If this is an adult, correct "
            "the voxel size.",
            ("motion", "atlas", "pattern", "volumes"),
        ),
        "motion": Check(
            odd & {"ripple", "air_ghosts"},
            "The image has ghosts or ringing along one axis, as from head motion, which biases "
            "the volumes. Look for ripples in the white matter, and for outlines that follow "
            "them. Use another run if there is one, or exclude the scan if the outlines are "
            "wrong.",
            ("pattern",),
        ),
        "gadolinium": Check(
            "bright_vessel_share" in odd and "atlas_fit" not in odd,
            "Vessels are far brighter than white matter, as after a contrast agent such as "
            "gadolinium. Look for vessels and meninges that are labelled as tissue. Use a scan "
            "from before the injection.",
        ),
    }


def _symptoms(q: Quality, odd: set[str], slice_mm: float) -> dict[str, Check]:
    return {
        "atlas": Check(
            odd & {"atlas_fit", "atlas_rotation_degrees", "atlas_stretch"},
            "The brain fits the atlas badly. Look at whether the outline holds the whole brain, "
            "and whether the head is upright and in proportion. Correct the header's orientation "
            "or voxel size if not, or pass a brain mask with --mask.",
        ),
        "pattern": Check(
            odd & {"sketch_certainty", "sketch_agreement"},
            "The intensities do not form the usual pattern of brain tissue. Look for motion, "
            "noise or an unusual contrast in the slices. Use a T1-weighted scan if there is one, "
            "or exclude this scan if the outlines miss the tissues.",
        ),
        "contrast": Check(
            "contrast_to_noise" in odd,
            "The contrast-to-noise ratio of grey and white matter is only "
            f"{q['contrast_to_noise']:.1f}, so their border is unreliable. Look at whether you "
            "can see that border yourself. Add a T1-weighted scan as the first image, or use "
            "only the sum of the two volumes.",
        ),
        "bias": Check(
            "bias_range" in odd,
            f"The bias field is strong: it varies {q['bias_range']:.1f}-fold across the brain. "
            "Look at whether the white matter is evenly bright in the corrected image. If it is "
            "not, use the scanner's intensity-normalised series.",
        ),
        "blur": Check(
            "sharpness" in odd,
            "The image is too blurred to resolve the cortex. Look at whether the sulci are "
            "visible. Use the original if this one was smoothed or resampled, or else exclude it "
            "from measures of the cortex.",
        ),
        "csf": Check(
            "csf_contrast_to_noise" in odd,
            "CSF and grey matter have nearly the same intensity, so their border is unreliable. "
            "Look at the outlines in the sulci. Add a T1- or T2-weighted scan with --with.",
        ),
        "mask": Check(
            "mask_in_brain" in odd,
            "Much of the mask does not look like brain. Look for skull, eyes or neck inside the "
            "outer outline. Pass a tighter mask with --mask, or leave yours out.",
        ),
        "convergence": Check(
            not q["converged"],
            "The tissue model did not converge. Look for patches of a wrong label in the slices. "
            "If there are any, raise the iterations with --set method.iterations=20, or exclude "
            "the scan.",
        ),
        "lesion": Check(
            "abnormal_ml" in odd,
            "Some tissue has outlier intensities, as a tumour, an infarct or another lesion "
            "would, and may be mislabelled. Look for an area that differs from the other "
            "hemisphere. Draw a mask of it and pass that as --lesion, to keep it out of the "
            "volumes.",
        ),
        "wm_lesions": Check(
            "wm_lesion_ml" in odd,
            "There seems to be a heavy load of white-matter lesions. Look for islands of grey "
            "matter or CSF in the deep white matter. Pass --measure lesions, with a FLAIR if you "
            "have one, to keep them out of the tissue volumes.",
        ),
        "view": Check(
            q["cut_off"],
            f"The field of view cuts off the brain ({', '.join(q['cut_off'])}), so the volumes "
            "are too small. Look at where the brain meets the edge of the image. Check that the "
            "export has every slice, and otherwise leave this scan out of whole-brain analyses.",
        ),
        "volumes": Check(
            not q["plausible_volumes"],
            f"The total volume ({q['brain_ml']:.0f} ml) or the proportions of the tissues are "
            "implausible for a whole brain. Look at the outer outline, and at whether each "
            "tissue has the right label. Check the voxel size, and exclude the scan if the "
            "labels are wrong.",
        ),
        "slices": Check(
            slice_mm > THICKEST_MM,
            f"The slices are {slice_mm:.1f} mm thick, so most cortical voxels mix several "
            "tissues. Look at how coarse the labels are across the slices. Use a 3D scan if "
            "there is one, and compare these volumes only with scans of the same protocol.",
        ),
    }


def warnings_from(
    quality: Quality, spacing_mm: Sequence[float], *, has_pathology: bool = False
) -> list[str]:
    """Plain words for each metric that is out of bounds. Pathology has warnings of its own."""
    odd, messages = _beyond(quality), []
    explained = set(SIGNS_OF_PATHOLOGY if has_pathology else ())
    for name, check in (_causes(quality, odd) | _symptoms(quality, odd, max(spacing_mm))).items():
        if check.fails and name not in explained:
            messages.append(check.message)
            explained.update(check.explains)
    return messages + _about_channels(quality)


def _about_channels(quality: Quality) -> list[str]:
    mismatches = [
        f"Channel {number} does not match the first scan: {MISMATCHES[match]}. Look at the two "
        "in a viewer. Pass the right file, or leave that channel out."
        for number, match in enumerate(quality.get("channel_match", ()), 2)
        if match in MISMATCHES
    ]
    return mismatches + [
        f"Channel {number} covers {fraction:.0%} of the brain, and the rest is segmented from "
        "the first scan alone. Look for a step in the labels where it ends. If there is one, leave "
        "that channel out."
        for number, fraction in enumerate(quality["channel_coverage"], 2)
        if fraction < COVERAGE.low
    ]


def refuse_unless_brain(quality: Quality) -> None:
    """Refuse an image that is no brain MRI. Two signs must agree, and one alone is a warning."""
    odd = _beyond(quality)
    is_bony = "skull_brightness" in odd and quality["csf_over_white"] < 1.5
    if is_bony and odd & {"contrast_to_noise", "atlas_fit"}:
        raise InputError("looks like a CT, not MRI: its skull is brighter than its brain.")
    is_formless = quality["sketch_certainty"] < FORMLESS and "contrast_to_noise" in odd
    if "atlas_fit" in odd and (is_formless or quality["brain_ml"] < SMALLEST_BRAIN_ML):
        raise InputError(
            f"is no brain MRI: the {quality['brain_ml']:.0f} ml that look most like a brain do not "
            "fit the atlas. Check that it is a magnitude image of a head, and its voxel size."
        )
