"""Images for viewers: FITS for radio data; for MRI, NIfTI or a derived DICOM series that names no patient."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from buqo_torch.core.errors import import_extra
from buqo_torch.io.fits_writer import write_fits
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.run_folder import atomic_path

# The standard wants these attributes present, and lets them be empty.
_UNKNOWN = (
    "PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber "
    "ReferringPhysicianName SeriesNumber Manufacturer Laterality"
)
_UNKNOWN_OF_MR = (
    "PatientPosition PositionReferenceIndicator ScanOptions MRAcquisitionType RepetitionTime EchoTime "
    "EchoTrainLength"
)


def write_image(stem: Path, image: np.ndarray, geometry: Geometry, facts: dict[str, Any]) -> None:
    """An image of the field that has these ``facts``."""
    stem.parent.mkdir(exist_ok=True)
    if facts["modality"] == "radio":
        with atomic_path(stem.with_suffix(".fits")) as partial:
            write_fits(partial, image, geometry)
    else:
        with atomic_path(stem.with_suffix(".nii.gz")) as partial:
            write_nifti(partial, image, geometry, volume=len(facts["shape"]) == 3)


def write_images(
    folder: Path, prefix: str, arrays: dict[str, np.ndarray], geometry: Geometry, facts: dict[str, Any]
) -> None:
    """A field's own images, each with its unit."""
    cards: dict[str, dict[str, Any]] = {"map": {}, "linear_estimate": {}}
    if scales := facts["significance_map"]:
        cards["significance"] = cards["disagreement"] = {
            "BUNIT": None,
            "BTYPE": "standard deviations: an estimate, not a proof",
            "THRESH": scales["threshold"],
            **{f"SCALE{number}": each for number, each in enumerate(scales["scales"], 1)},
        }
    if beam := facts["beam"]:
        cards["restored"] = cards["residual"] = {
            "BUNIT": beam["unit"],
            "BMAJ": beam["major_deg"],
            "BMIN": beam["minor_deg"],
            "BPA": beam["angle_deg"],
        }
    for name in cards.keys() & arrays.keys():
        stated = replace(geometry, fits_header=geometry.fits_header | cards[name])
        write_image(folder / f"{prefix}{name}", arrays[name], stated, facts)


def write_nifti(path: str | Path, image: np.ndarray, geometry: Geometry, volume: bool = False) -> None:
    """Write an image (H, W), or a ``volume`` (D, H, W), as ``array[row, column, slice]`` in float32.

    Leading axes come last. The affine is ``geometry.affine``, or else the identity.
    """
    import nibabel

    placed = geometry.affine is not None
    affine = np.array(geometry.affine, dtype=float) if placed else np.eye(4)
    pixels = np.asarray(image, dtype=np.float32)
    pixels = np.moveaxis(pixels if volume else pixels[..., None, :, :], (-2, -1, -3), (0, 1, 2))
    file = nibabel.Nifti1Image(pixels, affine)
    file.header["descrip"] = geometry.fits_header.get("BTYPE", "")
    # Viewers differ in which of the two forms they trust.
    file.set_qform(affine, "scanner" if geometry.oriented else "aligned")
    file.set_sform(affine, "scanner" if geometry.oriented else "aligned")
    file.header.set_xyzt_units("mm" if placed else "unknown")
    file.to_filename(path)


def write_dicom(folder: str | Path, image: np.ndarray, geometry: Geometry, description: str = "") -> None:
    """Write a real image (H, W) or volume (D, H, W) into ``folder``, one file a slice. NaN becomes zero.

    Series side by side share a study and a frame of reference, so that they overlay each other. An image
    whose left and right are unknown becomes a secondary capture, which states no orientation.
    """
    pydicom, folder = import_extra("pydicom", "dicom", "Writing DICOM"), Path(folder)
    uid, volume = pydicom.uid, np.nan_to_num(np.array(image, float, ndmin=3), posinf=0, neginf=0)
    slope = float(f"{np.abs(volume).max() / 32000 or 1:.6g}")
    # DICOM's coordinates are LPS, and the affine's RAS.
    affine = np.array(geometry.affine or np.eye(4))[:3] * [[-1], [-1], [1]]
    sizes, run = np.linalg.norm(affine[:, :3], axis=0), [str(folder.resolve().parent), str(affine)]

    def decimals(values: np.ndarray) -> list[str]:
        return [f"{each:.8g}" for each in values.ravel()]  # The format allows 16 characters.

    file = pydicom.Dataset()
    file.update(dict.fromkeys(_UNKNOWN.split()))
    file.StudyInstanceUID, file.SeriesInstanceUID = uid.generate_uid(entropy_srcs=run), uid.generate_uid()
    file.Modality, file.ImageType = "MR", ["DERIVED", "SECONDARY", "OTHER"]
    file.SpecificCharacterSet, file.SeriesDescription = "ISO_IR 192", f"RESEARCH ONLY {description}"[:64]
    file.RescaleSlope, file.RescaleIntercept, file.RescaleType = f"{slope:.6g}", 0, "US"
    if geometry.affine:
        file.PixelSpacing, file.SliceThickness = decimals(sizes[:2]), decimals(sizes)[2]
    if geometry.oriented:
        file.update(dict.fromkeys(_UNKNOWN_OF_MR.split()))
        file.SOPClassUID, file.ScanningSequence, file.SequenceVariant = uid.MRImageStorage, "RM", "NONE"
        file.FrameOfReferenceUID = uid.generate_uid(entropy_srcs=[*run, "frame"])
        # First the direction along a row, in which the column's index grows.
        file.ImageOrientationPatient = decimals((affine[:, :3] / sizes).T[[1, 0]])
    else:
        file.SOPClassUID, file.ConversionType = uid.SecondaryCaptureImageStorage, "WSD"
        file.PatientOrientation = None
    folder.mkdir(parents=True, exist_ok=True)
    for index, plane in enumerate(volume):
        # This gives each slice an instance UID of its own.
        file.set_pixel_data(np.rint(plane / slope).astype(np.int16), "MONOCHROME2", 16)
        file.InstanceNumber = index + 1
        if geometry.oriented:
            file.ImagePositionPatient = decimals(affine @ [0, 0, index, 1])
        with atomic_path(folder / f"{index + 1:04}.dcm") as partial:
            file.save_as(partial, enforce_file_format=True)
