"""DICOM files as cameras write them, built from the standard's words with pydicom alone."""

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, NuclearMedicineImageStorage, generate_uid

SOURCE_LPS = np.array([30.0, -18.0, 12.0])  # left, in front, and towards the head
ROWS, COLUMNS, PIXEL_MM = 20, 32, (4.5, 4.0)


def item(**attributes):
    dataset = Dataset()
    for keyword, value in attributes.items():
        if value is not None:
            setattr(dataset, keyword, value)
    return dataset


def picture(frames, **attributes):
    frames = np.rint(frames).astype("<u2")
    dataset = item(
        SOPClassUID=NuclearMedicineImageStorage,
        SOPInstanceUID=generate_uid(),
        NumberOfFrames=len(frames) if frames.ndim == 3 else None,
        Rows=frames.shape[-2],
        Columns=frames.shape[-1],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=0,
        PixelData=frames.tobytes(),
    )
    dataset.update(item(**attributes))
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    return dataset


def save(dataset, path):
    dataset.save_as(path, enforce_file_format=True)
    return path


def view_from(degrees):
    """The source, from a camera at the patient's back for 0 degrees and at the left for 90."""
    camera = np.array([np.sin(np.radians(degrees)), np.cos(np.radians(degrees)), 0])
    up = np.array([0, 0, 1])
    right = np.cross(-camera, up)
    rows, columns = np.ogrid[:ROWS, :COLUMNS]
    height, across = (
        ((ROWS - 1) / 2 - rows) * PIXEL_MM[0],
        (columns - (COLUMNS - 1) / 2) * PIXEL_MM[1],
    )
    squares = (height - SOURCE_LPS @ up) ** 2 + (across - SOURCE_LPS @ right) ** 2
    return 1000 * np.exp(-squares / 72)


def tomo(heads=(0, 180), rotations=(0,), direction="CC", views=12, step=15, windows=((126, 154),)):
    """Window n, from 1, has 1 / n of the counts. A window is pairs of levels."""
    sense = -1 if direction == "CW" else 1
    indices = np.indices((len(windows), len(heads), len(rotations), views)).reshape(4, -1)
    frames = [
        view_from(heads[head] + rotations[rotation] + sense * step * view) / (window + 1)
        for window, head, rotation, view in indices.T
    ]
    names = ("EnergyWindow", "Detector", "Rotation", "AngularView")
    return picture(
        frames,
        Modality="NM",
        ImageType=["ORIGINAL", "PRIMARY", "TOMO", "EMISSION"],
        PixelSpacing=list(PIXEL_MM),
        **{f"{name}Vector": (each + 1).tolist() for name, each in zip(names, indices, strict=True)},
        EnergyWindowInformationSequence=[
            item(
                EnergyWindowRangeSequence=[
                    item(EnergyWindowLowerLimit=lower, EnergyWindowUpperLimit=upper)
                    for lower, upper in np.reshape(window, (-1, 2)).tolist()
                ]
            )
            for window in windows
        ],
        DetectorInformationSequence=[
            item(StartAngle=(start + rotations[0]) % 360, CollimatorType="PARA") for start in heads
        ],
        RotationInformationSequence=[
            item(
                StartAngle=(heads[0] + start) % 360,
                AngularStep=step,
                RotationDirection=direction,
                ScanArc=views * step,
                RadialPosition=120,
            )
            for start in rotations
        ],
    )


def with_tracer(dataset, name="^99m^Technetium", seconds=20):
    code = item(CodeMeaning=name)
    dataset.RadiopharmaceuticalInformationSequence = [item(RadionuclideCodeSequence=[code])]
    for rotation in dataset.RotationInformationSequence:
        rotation.ActualFrameDuration = 1000 * seconds
    return dataset
