"""What the tags say about each slice, in classic and in enhanced files of any vendor."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pydicom import Dataset

from brainseg_torch.io.sources import File

# In an enhanced file, these functional groups hold the tags that a classic file has at top level.
GROUPS = (
    *("PlanePositionSequence", "PlaneOrientationSequence", "PixelMeasuresSequence"),
    *("PixelValueTransformationSequence", "FrameContentSequence", "MRImageFrameTypeSequence"),
    *("MREchoSequence", "MRModifierSequence", "MRTimingAndRelatedParametersSequence"),
    *("MRDiffusionSequence", "UnassignedSharedConvertedAttributesSequence"),
    "UnassignedPerFrameConvertedAttributesSequence",
)
PARTS = {
    "localiser": {"LOCALIZER"},
    "phase": {"P", "PHASE", "PHASE MAP", "VELOCITY MAP"},
    "imaginary": {"I", "IMAGINARY"},
    "real": {"R", "REAL"},
    "fat": {"F", "FAT"},
}
PIXEL_COUNTS = ("Rows", "Columns", "NumberOfFrames", "SamplesPerPixel", "BitsAllocated")
GE_PART, GE_PARTS = (0x0043, 0x102F), {1: "phase", 2: "real", 3: "imaginary"}


@dataclass(frozen=True)
class Frame:
    """One slice: the `index`th of its file. Times are in ms, and 0 where a file has none."""

    file: File
    index: int
    visit: tuple[str, ...]  # The patient's ID and name, and the date, which are never shown.
    date: str
    pixel_bytes: int  # Of its whole file, once decoded.
    series: str
    series_number: str
    description: str
    modality: str
    body_part: str
    number: int
    order: tuple[float, ...]  # A sort key among the images at one slice position.
    size: tuple[int, int]  # Columns, rows.
    spacing: tuple[float, ...]  # Between rows, between columns.
    orientation: tuple[float, ...]
    position: tuple[float, ...]
    rescale: tuple[float, float]
    image_type: frozenset[str]
    part: str  # "magnitude", "colour" or one of `PARTS`.
    sequence: frozenset[str]  # Of GR, SE, EP and DIFFUSION.
    stated_contrast: str
    has_agent: bool
    repetition: float
    echo: float
    echo_number: float
    inversion: float

    def without_patient(self, text: str) -> str:
        """The text with the patient's name and ID masked.

        Descriptions and file names can hold them.
        """
        identifier, name, _ = self.visit
        for word in sorted({identifier, *re.split(r"[\^=,_\s]+", name)}, key=len, reverse=True):
            if len(word) > 1:
                alone = rf"(?<![a-z0-9]){re.escape(word)}(?![a-z0-9])"
                text = re.sub(re.escape(word) if len(word) > 3 else alone, "*", text, flags=re.I)
        return text


class _Tags:
    """Looks a keyword up in several datasets. A value that cannot be parsed counts as absent."""

    def __init__(self, places: Sequence[Dataset]) -> None:
        self.places = places

    def values(self, *keywords: str) -> list[Any]:
        for keyword in keywords:
            for place in self.places:
                try:
                    value = place.get(keyword)
                except (ValueError, TypeError, NotImplementedError):
                    continue
                if value is not None and value != "" and value != []:
                    is_list = isinstance(value, Sequence) and not isinstance(value, str | bytes)
                    return list(value) if is_list else [value]
        return []

    def text(self, *keywords: str) -> str:
        return " ".join(map(str, self.values(*keywords))).strip()

    def numbers(self, *keywords: str) -> tuple[float, ...]:
        try:
            return tuple(map(float, self.values(*keywords)))
        except (ValueError, TypeError):
            return ()

    def number(self, *keywords: str) -> float:
        return (*self.numbers(*keywords), 0.0)[0]


def _part(tags: _Tags, header: Dataset, image_type: frozenset[str]) -> str:
    if tags.number("SamplesPerPixel") > 1 or "COLOR" in tags.text("PhotometricInterpretation"):
        return "colour"
    if tags.text("Manufacturer").upper().startswith("GE") and GE_PART in header:
        code = header[GE_PART].value
        code = int.from_bytes(code, "little") if isinstance(code, bytes) else code
        if isinstance(code, int) and code in GE_PARTS:
            return GE_PARTS[code]
    component = tags.text("ComplexImageComponent")
    words = (image_type & {"LOCALIZER", "FAT"}) | {component} if component else image_type
    return next((part for part, signs in PARTS.items() if signs & words), "magnitude")


def _sequence(tags: _Tags) -> frozenset[str]:
    signs = {
        "GR": tags.text("EchoPulseSequence") == "GRADIENT",
        "SE": tags.text("EchoPulseSequence") == "SPIN",
        "EP": tags.text("EchoPlanarPulseSequence") == "YES",
        "DIFFUSION": tags.number("DiffusionBValue") > 10,
    }
    stated = re.findall("[A-Z]+", tags.text("ScanningSequence"))
    return frozenset([*stated, *(name for name, holds in signs.items() if holds)])


def _frame(file: File, index: int, header: Dataset, tags: _Tags) -> Frame:
    image_type = frozenset(str(word).upper() for word in tags.values("FrameType", "ImageType"))
    agent = tags.text("ContrastBolusAgent").upper() not in ("", "NO", "NONE", "N/A", "0")
    order = ("TemporalPositionIndex", "TemporalPositionIdentifier", "AcquisitionNumber")
    return Frame(
        file=file,
        index=index,
        visit=tuple(tags.text(name) for name in ("PatientID", "PatientName", "StudyDate")),
        date=tags.text("StudyDate", "SeriesDate", "AcquisitionDate"),
        pixel_bytes=int(math.prod(max(tags.number(name), 1) for name in PIXEL_COUNTS) / 8),
        series=tags.text("SeriesInstanceUID", "SeriesNumber"),
        series_number=tags.text("SeriesNumber"),
        description=tags.text("SeriesDescription", "ProtocolName"),
        modality=tags.text("Modality").upper(),
        body_part=tags.text("BodyPartExamined"),
        number=int(tags.number("InStackPositionNumber", "InstanceNumber")),
        order=(tags.number(*order), tags.number("InstanceNumber"), index),
        size=(int(tags.number("Columns")), int(tags.number("Rows"))),
        spacing=tags.numbers("PixelSpacing"),
        orientation=tags.numbers("ImageOrientationPatient"),
        position=tags.numbers("ImagePositionPatient"),
        rescale=(tags.number("RescaleSlope") or 1.0, tags.number("RescaleIntercept")),
        image_type=image_type,
        part=_part(tags, header, image_type),
        sequence=_sequence(tags),
        stated_contrast=tags.text("AcquisitionContrast"),
        has_agent=agent or bool(tags.values("ContrastBolusAgentSequence")),
        repetition=tags.number("RepetitionTime"),
        echo=tags.number("EffectiveEchoTime", "EchoTime"),
        echo_number=tags.number("EchoNumbers"),
        inversion=tags.number("InversionTimes", "InversionTime"),
    )


def _groups(items: Sequence[Dataset]) -> list[Dataset]:
    return [item[name][0] for item in items for name in GROUPS if item.get(name)]


def frames_of(file: File, header: Dataset) -> Iterator[Frame]:
    """A file's frames, of which a report or a DICOMDIR has none. Per-frame tags override shared."""
    if "Rows" not in header:
        return
    shared = [*_groups(header.get("SharedFunctionalGroupsSequence") or []), header]
    for index, own in enumerate(header.get("PerFrameFunctionalGroupsSequence") or [Dataset()]):
        yield _frame(file, index, header, _Tags([*_groups([own]), *shared]))
