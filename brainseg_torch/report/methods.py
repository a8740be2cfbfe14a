"""A paragraph for a paper's methods section, from what the results say of themselves."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from brainseg_torch.core.names import DESIKAN
from brainseg_torch.models.files import settings_of
from brainseg_torch.report.abridged import Summaries

METHODS_FILE, HEADING = "CITATION.md", "# Methods, as written by brainseg-torch"
Summary = Mapping[str, Any]  # An abridged one.
REFERENCES = {
    "Awate et al. 2006": "Awate, Tasdizen, Foster, Whitaker (2006). Adaptive Markov modeling for "
    "mutual-information-based, unsupervised MRI brain-tissue classification. "
    "Med. Image Anal. 10(5).",
    "Bricq et al. 2008": "Bricq, Collet, Armspach (2008). Unifying framework for multimodal brain "
    "MRI segmentation based on Hidden Markov Chains. Med. Image Anal. 12(6).",
    "Cappabianco et al. 2010": "Cappabianco, Falcão, Yasuda, Udupa (2010). MR-image segmentation "
    "of brain tissues based on bias correction and optimum-path forest clustering. Technical "
    "report IC-10-07, University of Campinas.",
    "Desikan et al. 2006": "Desikan, Ségonne, Fischl et al. (2006). An automated labeling system "
    "for subdividing the human cerebral cortex on MRI scans into gyral based regions of interest. "
    "NeuroImage 31(3).",
    "Fischl et al. 1999": "Fischl, Sereno, Tootell, Dale (1999). High-resolution intersubject "
    "averaging and a coordinate system for the cortical surface. Hum. Brain Mapp. 8(4).",
    "Fonov et al. 2011": "Fonov, Evans, Botteron, Almli, McKinstry, Collins (2011). Unbiased "
    "average age-appropriate atlases for pediatric studies. NeuroImage 54(1).",
    "Klein and Tourville 2012": "Klein, Tourville (2012). 101 labeled brain images and a "
    "consistent human cortical labeling protocol. Front. Neurosci. 6.",
    "Wels et al. 2011": "Wels, Zheng, Huber, Hornegger, Comaniciu (2011). A discriminative "
    "model-constrained EM approach to 3D MRI brain tissue classification and intensity "
    "non-uniformity correction. Phys. Med. Biol. 56(11).",
    "Yi et al. 2009": "Yi, Criminisi, Shotton, Blake (2009). Discriminative, semantic segmentation "
    "of brain tissue in MR images. MICCAI.",
}
# By the `type` of each part in the settings.
METHODS = {
    "em": "expectation-maximisation (after Wels et al. 2011)",
    "classifier": "a discriminative classifier (after Yi et al. 2009)",
    "hmc": "a hidden Markov chain (after Bricq et al. 2008)",
    "parzen": "adaptive non-parametric Markov modelling (after Awate et al. 2006)",
    "opf": "optimum-path forest clustering (after Cappabianco et al. 2010)",
}
PARTS = {
    "atlas": "a probabilistic atlas as the tissue prior",
    "fractions": "a U-Net's prior on the tissue fractions",
    "learned_weight": "a learned voxel-wise weight for that prior",
    "prior_unmixing": "linear unmixing of the intensities under that prior",
    "tissue_prior": "a U-Net's tissue prior",
    "tuned_tissue_prior": "a U-Net's tissue prior",
    "trees": "a tissue prior from decision trees",
    "average": "the average of two tissue priors",
    "unet": "a U-Net's tissue prior",
    "residual_unet": "a residual U-Net's tissue prior",
    "fine_tuned": "a fine-tuned U-Net's tissue prior",
    "gaussian": "a Gaussian mixture model of intensity",
    "mixels": "an intensity model with partial volume classes",
    "histogram": "a histogram model of intensity",
    "mean_field": "a Markov random field (mean field approximation)",
    "icm": "a Markov random field (iterated conditional modes)",
    "cosine": "a bias field of cosine basis functions",
    "polynomial": "a polynomial bias field",
    "low_pass": "a low-pass filtered bias field",
    "white_matter": "bias correction by a local white matter reference",
}
MEASURES = {
    "structures": "Subcortical structures were labelled in FreeSurfer's numbering, and their "
    "volumes summed from the partial volume fractions.",
    "protocol": "Further structures were labelled by a model trained on the study's own protocol.",
    "mni": "The tissue maps were normalised to MNI152NLin2009cAsym (Fonov et al. 2011) by "
    "diffeomorphic registration. Modulated maps were multiplied by the Jacobian determinant of the "
    "whole transform.",
}
TISSUE_NAMES = {"csf": "cerebrospinal fluid", "gm": "grey matter", "wm": "white matter"}


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _in_which(count: int, total: int, things: str) -> str:
    return "" if count == total else f" in {count} of {total} {things}"


def _tissues(summaries: Sequence[Summary]) -> Iterator[str]:
    summary, total = summaries[0], len(summaries)
    marks = summary["common"]["provenance"]
    settings = settings_of(summary["common"]).get("method") or {}
    yield (
        f"{total} scan{' was' if total == 1 else 's were'} processed with brainseg-torch "
        f"{marks['version']} (method {marks['method']}, model {marks['model_hash']}, settings "
        f"{marks['settings_hash']})."
    )
    if marks["channels"] > 1:
        yield f"Each had {marks['channels']} contrasts, which were aligned rigidly to the first."
    masked = sum(bool(each["common"].get("mask_given")) for each in summaries)
    if masked < total and all("mask_given" in each["common"] for each in summaries):
        yield f"The brain was extracted by a U-Net{_in_which(total - masked, total, 'scans')}."
    if masked:
        yield f"A brain mask was supplied{_in_which(masked, total, 'scans')}."
    classes = [TISSUE_NAMES.get(name, name) for name in summary["volumes_ml"]]
    kinds = [str(part.get("type")) for part in settings.values() if isinstance(part, dict)]
    parts = [PARTS.get(kind, f"the component {kind}") for kind in kinds if kind != "per_class"]
    method = METHODS.get(str(settings.get("type")), f"the method {settings.get('type')}")
    yield (
        f"Voxels were classified into {_listed(classes)} by {method}"
        f"{', with ' if parts else ''}{_listed(parts)}."
    )
    yield "Tissue volumes are sums of partial volume fractions."


def _has_drawn_lesion(summary: Summary) -> bool:
    """Whether more is excluded than was found, by more than the rounding of those volumes."""
    found = (each["volume_ml"] for each in summary.get("pathology", ()) if each["kind"] != "cavity")
    return (summary.get("lesion_ml") or 0) > sum(found) + 0.005


def _lesions(summaries: Sequence[Summary]) -> Iterator[str]:
    """The detector needs a FLAIR or a T1. Without it, a lesion label comes from the user's mask."""
    total = len(summaries)
    searched = [each["common"]["has_lesion_count"] for each in summaries]
    if count := sum(searched):
        yield (
            "White matter lesions were segmented by a neural network, and filled before the "
            f"tissues were classified again{_in_which(count, total, 'scans')}."
        )
    others = (each for each, detected in zip(summaries, searched, strict=True) if not detected)
    if count := sum(bool(each.get("pathology")) for each in summaries):
        yield (
            "The U-Net outlined pathology, which was excluded or, if a cavity, counted as CSF"
            f"{_in_which(count, total, 'scans')}."
        )
    if count := sum(_has_drawn_lesion(each) for each in others):
        yield f"A supplied lesion mask was excluded{_in_which(count, total, 'scans')}."


def _cortex(commons: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    total = len(commons)
    yield (
        "The cortex was parcellated into the regions of the Desikan-Killiany-Tourville protocol "
        "(Klein and Tourville 2012)."
    )
    if meshed := sum(each["has_surfaces"] for each in commons):
        yield (
            "White and pial surfaces were reconstructed and registered to fsaverage (Fischl et "
            "al. 1999), and thickness was measured between them"
            f"{_in_which(meshed, total, 'scans')}."
        )
    for name in dict.fromkeys(n for each in commons for n in each["surface_atlases"]):
        atlas = "Desikan's atlas (Desikan et al. 2006)" if name == DESIKAN else f"The atlas {name}"
        yield f"{atlas} was carried from fsaverage onto each surface."
    if count := sum(each["has_thickness"] and not each["has_surfaces"] for each in commons):
        yield f"Thickness was measured in the voxel grid{_in_which(count, total, 'scans')}."


def _change(changes: Sequence[Summary]) -> Iterator[str]:
    yield (
        "Each later visit was registered to the first in their halfway space, with a correction "
        "of their difference in bias field. Change of volume is the deformation's Jacobian "
        "determinant, integrated over each structure."
    )
    total, scaled = len(changes), sum("scale_correction_percent" in each for each in changes)
    if scaled:
        yield f"Scanner drift was corrected by the skull's size{_in_which(scaled, total, 'pairs')}."
    if scaled < total:
        yield f"Scanner drift was not corrected{_in_which(total - scaled, total, 'pairs')}."


def _paragraph(summaries: Sequence[Summary]) -> str:
    measures = summaries[0]["common"].get("measures", ())
    sentences = [*_tissues(summaries), *_lesions(summaries)]
    sentences += [MEASURES[name] for name in measures if name in MEASURES]
    if any(each.get("icv_ml") for each in summaries):
        sentences.append("The intracranial volume was segmented by a U-Net.")
    if any(each["common"]["has_atlas"] for each in summaries):
        sentences.append("Grey matter volumes were summed within the regions of a supplied atlas.")
    if "cortex" in measures:
        sentences += _cortex([each["common"] for each in summaries])
    if edited := sum(bool(each.get("edited")) for each in summaries):
        which = _in_which(edited, len(summaries), "scans")
        sentences.append(f"The segmentation was corrected by hand{which}.")
    if changes := [each["change"] for each in summaries if "change" in each]:
        sentences += _change(changes)
    return " ".join(sentences)


def describe_methods(summaries: Summaries) -> tuple[list[str], list[str]]:
    """A paragraph for each group of results with equal settings, and the references they cite."""
    groups: dict[tuple[Any, ...], list[Summary]] = {}
    for summary in summaries.values():
        if "settings" in summary["common"]:
            groups.setdefault(tuple(summary["common"]["provenance"].values()), []).append(summary)
    paragraphs = [_paragraph(group) for group in sorted(groups.values(), key=len, reverse=True)]
    cited = [full for short, full in REFERENCES.items() if any(short in p for p in paragraphs)]
    return paragraphs, cited


def methods_markdown(summaries: Summaries) -> str:
    paragraphs, references = describe_methods(summaries)
    listed = "\n".join(f"- {reference}" for reference in references)
    parts = [HEADING, *paragraphs, *(["## References", listed] if references else [])]
    return "\n\n".join(parts).replace("<", "&lt;") + "\n"
