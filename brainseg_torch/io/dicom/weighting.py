"""Tell a series' weighting from its description and its timing."""

import re

from brainseg_torch.io.dicom.frames import Frame

STRUCTURAL = ("T1", "T2", "FLAIR", "PD")  # From best to worst.
UNKNOWN = "unknown weighting"


def _words(pattern: str) -> re.Pattern[str]:
    """A pattern that matches only between non-letters, as `t1` does in `t1_mprage`."""
    return re.compile(rf"(?<![a-z])({pattern})(?![a-z])", re.I)


OTHERS = {
    "localiser": _words(r"\w*locali[sz]er|\w*scout|\w*survey|loc|calibration|cal|refscan"),
    "diffusion": _words(r"[a-z]?dwi|[a-z]?dti|diff|diffusion|[a-z]?adc|fa(?!.?\d)|colfa|tracew?"),
    "functional": _words(r"bold|(rs)?fmri|ep2d|sbref|p?c?asl|pasl|perf|perfusion|cbf|dsc"),
    "angiography": _words(r"tof\w*|mra|mrv|\w*angio\w*|pca|mip|minip|projection image"),
    "susceptibility": _words(r"swi\w?|swan|qsm|t2\*|t2.?star\w*|hemo|t2.?ffe"),
    "map": _words(r"(t[12]|b[01]|field).?map\w*|t1.images|sub(?![-_]?\d)|subtraction"),
    "screenshot": _words(r"screen.?save|screenshot"),
}
NAMES = {
    "T1": _words(r"(\w?w?|\dd)t1\w*|\w*mp2?.?rage\w*|(ir)?f?spgr|bravo|tfl|mpr.?ns"),
    "FLAIR": _words(r"\w*flair\w*|dark.?fluid|da.fl"),
    "T2": _words(r"(\w?w?|\dd)t2\w*|ciss|fiesta"),
    "PD": _words(r"pdw?|proton"),
}
STATED = {"T1": "T1", "T2": "T2", "FLUID_ATTENUATED": "FLAIR", "PROTON_DENSITY": "PD"}
STATED |= {"DIFFUSION": "diffusion", "TOF": "angiography", "FLOW_ENCODED": "angiography"}
AFTER_AGENT = re.compile(
    r"\+ ?c(?![a-z])|(?<![a-z])(c\+|post(?!erior)\w*|(gd|gad|gado|gadolinium|km|ce)(?![a-z]))", re.I
)
BEFORE_AGENT = _words(
    r"pre(.?(gd|gad|con\w*))?|nativ\w*|non.?con\w*|(ohne|sans|without|w/?o|no)[ _-]\w+"
)
NOT_A_HEAD = _words(r"\w*spine|cervical|lumbar|[hbl]ws|knee|abdomen|pelvis|chest|heart|breast")
HALF_MADE = _words(r"inv.?[12]")  # The two images from which MP2RAGE computes its T1 image.


def _by_timing(frame: Frame) -> str | None:
    repetition, echo, inversion = frame.repetition, frame.echo, frame.inversion
    if not repetition or not echo:
        return None
    if echo >= 55 and repetition >= 1000:
        return "FLAIR" if inversion >= 1400 else "T2"
    if "GR" in frame.sequence or repetition < 100:
        return "T1" if echo < 13 else "susceptibility"
    if echo < 35 and (repetition < 1200 or inversion >= 300):
        return "T1"
    return "PD" if repetition >= 1500 else None


def weighting(frame: Frame) -> str:
    """One of `STRUCTURAL`, or `UNKNOWN`, or the kind of non-structural image."""
    if frame.part not in ("magnitude", "real"):
        return frame.part
    if frame.sequence & {"EP", "DIFFUSION"}:
        return "echo-planar"
    for kind, pattern in OTHERS.items():
        if any(map(pattern.search, [frame.description, *frame.image_type])):
            return kind
    named = next((name for name, words in NAMES.items() if words.search(frame.description)), None)
    timed = _by_timing(frame)
    # One name covers both echoes of a PD and T2 scan, and "T2" is also said of FLAIR.
    if named != "FLAIR" and (timed in ("T2", "FLAIR") or (named, timed) == ("T2", "PD")):
        return str(timed)
    return named or STATED.get(frame.stated_contrast) or timed or UNKNOWN


def is_enhanced_by_agent(frame: Frame) -> bool:
    if BEFORE_AGENT.search(frame.description):
        return False
    return frame.has_agent or bool(AFTER_AGENT.search(frame.description))
