"""The attributes of a DICOM CT series of one map, with the multi-energy module of PS3.3 C.8.2.2."""

from __future__ import annotations

import math
import zlib
from typing import Any

import numpy as np

from nkm_gpu.analysis.maps import Maps
from nkm_gpu.backends.arrays import to_host
from nkm_gpu.data.acquisition import ChannelRecord
from nkm_gpu.measurement.pile_up import lower_ends
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.values import digest
from nkm_gpu.version import VERSION

# Type 2 attributes of a CT image: they must be there, and may be empty.
UNKNOWN = (
    "PatientName PatientID PatientBirthDate PatientSex ReferringPhysicianName StudyID AccessionNumber Manufacturer "
    "PatientPosition PositionReferenceIndicator KVP AcquisitionNumber Laterality StudyDate StudyTime"
)
# For each unit: the rescale type, and its code and meaning in UCUM.
UNITS = {
    "HU": ("HU", "[hnsf'U]", "Hounsfield unit"),
    "mg/ml": ("MGML", "mg/ml", "mg/ml"),
    "1": ("Z_EFF", "1", "no units"),
    "relative to water": ("EDW", "{ratio}", "ratio"),
}
# Center and width. Other maps get theirs from their values.
WINDOWS = {"HU": (40, 400), "1": (9, 10), "relative to water": (1, 1)}
# The module needs these, and a scan does not hold them. Its description says so.
NO_TIME = "19000101000000"
NO_EXPOSURE = {"ExposureTimeInms": 0, "XRayTubeCurrentInmA": 0, "ExposureInmAs": 0, "ExposureModulationType": "UNKNOWN"}
NO_TUBE = {"FocalSpots": 0, "FilterType": "UNKNOWN", "FilterMaterial": "UNKNOWN"}


def _item(pydicom: Any, **attributes: object) -> Any:
    item = pydicom.Dataset()
    item.update(attributes)
    return item


def _energy_range(record: ChannelRecord) -> list[str]:
    return [f"{energy:.1f}" for energy in np.interp([0.005, 0.995], np.cumsum(record.weights), record.energies)]


def _highest_energy(record: ChannelRecord) -> float:
    return float(np.max(np.where(np.greater(record.weights, 1e-6), record.energies, 0)))


def _are_bins(records: tuple[ChannelRecord, ...]) -> bool:
    """Unless the scan said, by their spectra: a counter's last bin begins above two thirds of its mean energy."""
    if all(record.detector for record in records):
        return all(record.detector == "photon-counting" for record in records)
    spectra = [Spectrum(record.energies, record.weights) for record in records]
    ends = lower_ends(spectra)
    return bool(ends.max() > max(0.66 * spectra[int(ends.argmax())].mean_energy, 1.4 * ends.min()))


def _acquisition(pydicom: Any, records: tuple[ChannelRecord, ...], slice_thickness: float) -> Any:
    """A scan holds detected spectra and no tube settings, so each channel gets its own source and detector."""
    sequences: dict[str, list[Any]] = {}
    are_bins = _are_bins(records)

    def add(name: str, **attributes: object) -> None:
        sequences.setdefault(name, []).append(_item(pydicom, **attributes))

    for index, record in enumerate(records, 1):
        low, high = _energy_range(record)
        label = (record.name or f"channel {index - 1}").encode("utf-8", "replace").decode().replace("\\", "/")[-64:]
        add(
            "MultienergyCTXRaySourceSequence",
            XRaySourceIndex=index,
            XRaySourceID=label,
            MultienergySourceTechnique="CONSTANT_SOURCE",
            SourceStartDateTime=NO_TIME,
            SourceEndDateTime=NO_TIME,
        )
        is_bin = are_bins and (record.shares_rays or any(other.shares_rays for other in records[index : index + 1]))
        add(
            "MultienergyCTXRayDetectorSequence",
            XRayDetectorIndex=index,
            XRayDetectorID=label,
            MultienergyDetectorType="PHOTON_COUNTING" if is_bin else "INTEGRATING",
            EffectiveBinEnergy=f"{np.dot(record.weights, record.energies):.1f}",
            **({"NominalMinEnergy": low, "NominalMaxEnergy": high} if is_bin else {}),
        )
        add(
            "MultienergyCTPathSequence",
            MultienergyCTPathIndex=index,
            ReferencedXRaySourceIndex=index,
            ReferencedXRayDetectorIndex=index,
        )
        add("CTExposureSequence", ReferencedXRaySourceIndex=index, **NO_EXPOSURE)
        voltage = max(map(_highest_energy, records if is_bin else [record]))
        add("CTXRayDetailsSequence", ReferencedPathIndex=index, KVP=f"{voltage:.0f}", **NO_TUBE)
        add(
            "CTAcquisitionDetailsSequence",
            ReferencedPathIndex=index,
            DataCollectionDiameter=f"{20 * np.abs(record.axis_distances).max():.8g}",
            SingleCollimationWidth=10 * slice_thickness,
            TotalCollimationWidth=10 * slice_thickness * math.prod(record.shape[1:-1]),
            GantryDetectorTilt=0,
            TableHeight=0,
        )
        add(
            "CTGeometrySequence",
            ReferencedPathIndex=index,
            DistanceSourceToDetector=f"{10 * record.source_to_detector:.8g}",
            DistanceSourceToDataCollectionCenter=10 * record.source_to_axis,
        )
    description = (
        "Energies are those detected behind the object, KVP is the highest of them, and collimations are from the "
        "slices. Exposures, times, filters and focal spots were not recorded, and are 0 or UNKNOWN."
    )
    return _item(pydicom, MultienergyAcquisitionDescription=description, **sequences)


def _result_key(maps: Maps) -> str:
    """The same for all maps of one result, in memory or from its file."""
    images, grid = getattr(maps.images, "in_first_basis", maps.images), maps.grid
    middle = to_host(images[:, grid.shape[0] // 2 : grid.shape[0] // 2 + 1] if images.ndim == 4 else images[...])
    return digest(np.asarray(middle, np.float32), [float(each) for each in (*grid.extent, *grid.steps, *grid.center)])


def series_of(pydicom: Any, maps: Maps, slope: float, high: float) -> Any:
    """`high` is near the top of the map's values."""
    grid, key, records = maps.grid, _result_key(maps), maps.result.acquisition
    name, (rescale_type, code, meaning) = maps.names[0], UNITS[maps.unit]
    description = (f"VMI {name}" if maps.kind == "VMI" else name).replace("\\", "/")[:64]
    center, width = WINDOWS.get(maps.unit, (high / 2, high))
    series = _item(
        pydicom,
        **dict.fromkeys(UNKNOWN.split()),
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=pydicom.uid.CTImageStorage,
        Modality="CT",
        SoftwareVersions=f"nkm-gpu {VERSION}",
        StudyInstanceUID=f"2.25.{int(key[:32], 16)}",
        FrameOfReferenceUID=f"2.25.{int(key[32:], 16)}",
        SeriesInstanceUID=pydicom.uid.generate_uid(None),
        SeriesNumber=round(maps.energy)
        if maps.kind == "VMI" and maps.energy
        else 1000 + zlib.crc32(name.encode()) % 9000,
        SeriesDescription=description,
        ImageType=["DERIVED", "SECONDARY", "AXIAL", maps.kind],
        ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        PixelSpacing=[f"{10 * grid.pixel_size:.10g}"] * 2,
        SliceThickness=f"{10 * grid.slice_thickness:.10g}",
        SpacingBetweenSlices=f"{10 * grid.slice_thickness:.10g}",
        RescaleSlope=f"{slope:g}",
        RescaleIntercept=0,
        RescaleType=rescale_type,
        WindowCenter=f"{center:.4g}",
        WindowWidth=f"{max(width, 1):.4g}",
    )
    series.file_meta = pydicom.dataset.FileMetaDataset()
    series.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    mapping = _item(
        pydicom,
        RealWorldValueSlope=slope,
        RealWorldValueIntercept=0.0,
        LUTExplanation=description,
        LUTLabel=rescale_type,
        MeasurementUnitsCodeSequence=[
            _item(pydicom, CodeValue=code, CodingSchemeDesignator="UCUM", CodeMeaning=meaning)
        ],
    )
    mapping.add_new("RealWorldValueFirstValueMapped", "SS", -32768)
    mapping.add_new("RealWorldValueLastValueMapped", "SS", 32767)
    series.RealWorldValueMappingSequence = [mapping]
    if maps.energy:
        series.MultienergyCTCharacteristicsSequence = [_item(pydicom, MonoenergeticEnergyEquivalent=maps.energy)]
    # Without its channels, as from an earlier version, a result cannot fill the module.
    if len(records) > 1:
        series.MultienergyCTAcquisition = "YES"
        series.MultienergyCTAcquisitionSequence = [_acquisition(pydicom, records, grid.slice_thickness)]
    return series
