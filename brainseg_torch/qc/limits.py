"""Each quality metric in plain words, with its range in good scans."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from brainseg_torch.preprocess.orientation import LEAST_FIT, MOST_DEGREES, MOST_STRETCH
from brainseg_torch.preprocess.sides import MOST_SIDE_BRIGHTNESS


@dataclass(frozen=True)
class Limit:
    """What a metric means, how to print it, and where a warning begins."""

    words: str
    form: str
    low: float = -math.inf
    high: float = math.inf

    def excess(self, value: float) -> float:
        """How far a value is beyond the range, relative to the bound. Within it, at most 0."""
        bounds = ((self.low, -1), (self.high, 1))
        return max(sign * (value / bound - 1) for bound, sign in bounds if math.isfinite(bound))

    @property
    def normal(self) -> str:
        low, high = self.form.format(self.low), self.form.format(self.high)
        if math.isfinite(self.low) and math.isfinite(self.high):
            return f"{low} to {high}"
        return f"{low} or more" if math.isfinite(self.low) else f"up to {high}"


LIMITS = {
    "contrast_to_noise": Limit("Contrast-to-noise ratio, GM to WM", "{:.1f}", low=1.8),
    "csf_contrast_to_noise": Limit("Contrast-to-noise ratio, CSF to GM", "{:.1f}", 1.2),
    "sharpness": Limit("Sharpness (fine over coarse detail)", "{:.0%}", low=0.24),
    "bias_range": Limit("Range of the bias field", "{:.1f}-fold", high=3),
    "ripple": Limit("Ringing along one axis (motion)", "{:.1f}-fold", high=1.7),
    "air_ghosts": Limit("Ghosting in the air, relative to the brain", "{:.0%}", high=0.08),
    "clipped_share": Limit("Saturated tissue (clipping)", "{:.0%}", high=0.03),
    "histogram_unevenness": Limit("Departure from a flat histogram", "{:.0%}", low=0.02),
    "bright_vessel_share": Limit("Bright vessels, as after gadolinium", "{:.2%}", high=0.0045),
    "skull_brightness": Limit("Skull intensity, relative to the brain", "{:.0%}", high=1.5),
    "brain_ml": Limit("Brain mask volume, with CSF", "{:.0f} ml", 750, 2400),
    "atlas_scale": Limit("Brain size, relative to the adult atlas", "{:.0%}", low=0.62),
    "ventricle_share": Limit("Ventricles, as a fraction of the mask", "{:.1%}", high=0.075),
    "abnormal_ml": Limit("Unilateral tissue of abnormal intensity", "{:.1f} ml", high=1),
    "wm_lesion_ml": Limit("Suspected white-matter lesions", "{:.1f} ml", high=2),
    "blanked_cm2": Limit("Brain surface cut by defacing or masking", "{:.0f} cm²", high=25),
    "one_sided_loss_ml": Limit("Volume difference of the hemispheres", "{:.0f} ml", high=250),
    "side_brightness": Limit(
        "Intensity ratio of the hemispheres", "{:.1f}-fold", high=MOST_SIDE_BRIGHTNESS
    ),
    "atlas_fit": Limit("Similarity to the registered atlas", "{:.0%}", low=LEAST_FIT),
    "atlas_rotation_degrees": Limit("Rotation relative to the atlas", "{:.0f}°", high=MOST_DEGREES),
    "atlas_stretch": Limit("Stretch relative to the atlas", "{:.2f}-fold", high=MOST_STRETCH),
    "sketch_certainty": Limit("Confidence of the tissue prior", "{:.1%}", low=0.535),
    "sketch_agreement": Limit("Agreement of prior and segmentation", "{:.0%}", low=0.7),
    "mask_in_brain": Limit("Fraction of the mask that looks like brain", "{:.0%}", low=0.85),
    "last_change": Limit("Change in the last iteration", "{:.1%}", high=0.03),
}
COVERAGE = Limit("Brain covered by a further channel", "{:.0%}", low=0.95)


def excesses(quality: Mapping[str, Any]) -> dict[str, float]:
    """`Limit.excess` of each metric in a summary. Those of earlier releases have fewer."""
    return {name: limit.excess(quality[name]) for name, limit in LIMITS.items() if name in quality}
