"""Scans of a few balls, from their chords, in the files that scanners write."""

import h5py
import numpy as np
import pydicom
import tifffile

# (x, y, z, radius) in mm. The first three cross the plane of the orbit.
BALLS = np.array([(6, 2, 0, 3), (-4, 5, 0.5, 2), (-1, -7, -0.5, 2.5), (3, -3, 4, 2)])
NEAR, FAR, PITCH, ROWS, COLUMNS, AIR = 40.0, 80.0, 1.0, 28, 48, 50_000
CONE = {"source_to_axis": NEAR, "source_to_detector": FAR, "pixel_size": PITCH}


def chords(degrees, offset=0.0, row_offset=0.0, cone=True):
    """``(views, rows, columns)`` line integrals, with the axis ``offset`` columns off centre."""
    t = np.radians(degrees)[:, None, None, None]
    across = np.concatenate([np.cos(t), np.sin(t), 0 * t], -1)
    forward = np.concatenate([-np.sin(t), np.cos(t), 0 * t], -1)
    u = (np.arange(COLUMNS)[:, None] - (COLUMNS - 1) / 2 - offset) * PITCH
    v = (np.arange(ROWS)[:, None, None] - (ROWS - 1) / 2 - row_offset) * PITCH
    lateral = u * across + v * np.array([0, 0, 1])
    start, ray = (-NEAR * forward, FAR * forward + lateral) if cone else (lateral / 2, forward)
    ray = ray / np.linalg.norm(ray, axis=-1, keepdims=True)
    misses = [np.sum(np.cross(ball[:3] - start, ray) ** 2, -1) for ball in BALLS]
    return sum(0.2 * np.sqrt((r**2 - m).clip(0)) for r, m in zip(BALLS[:, 3], misses, strict=True))


def counts(degrees, **options):
    return (AIR * np.exp(-chords(degrees, **options))).round().astype(np.uint16)


def explained(scan):
    """The relative error of the scan's projections against the balls, seen through its geometry."""
    source, center, v, u = scan.geometry.vectors.flip(2).numpy().swapaxes(0, 1)[:, :, None, None]
    rows, columns = (np.arange(n) - (n - 1) / 2 for n in scan.geometry.det_shape)
    pixels = center + rows[:, None, None] * v + columns[:, None] * u
    ray = pixels - source if scan.geometry.is_cone else source
    ray = ray / np.linalg.norm(ray, axis=-1, keepdims=True)
    misses = [np.sum(np.cross(ball[:3] - pixels, ray) ** 2, -1) for ball in BALLS]
    y = sum(0.2 * np.sqrt((r**2 - m).clip(0)) for r, m in zip(BALLS[:, 3], misses, strict=True))
    return np.linalg.norm(scan.projections[:] - y.swapaxes(0, 1)) / np.linalg.norm(y)


def write_series(folder, pattern, images, first=0):
    folder.mkdir(parents=True, exist_ok=True)
    for index, image in enumerate(images, first):
        tifffile.imwrite(folder / pattern.format(index), image)


def ini(**sections):
    lines = [
        line
        for name, entries in sections.items()
        for line in (f"[{name}]", *(f"{key}={value}" for key, value in entries.items()))
    ]
    return "\n".join(lines) + "\n"


def nikon(folder, views=60, offset=0.0, **entries):
    step = 360 / views
    write_series(folder, "part_{:04}.tif", counts(-step * np.arange(views + 1), offset=offset), 1)
    main = {"Name": "part", "InputSeparator": "_", "SrcToObject": NEAR, "SrcToDetector": FAR}
    main |= {"DetectorPixelsX": COLUMNS, "DetectorPixelsY": ROWS, "WhiteLevel": AIR}
    main |= {"DetectorPixelSizeX": PITCH, "DetectorPixelSizeY": PITCH, "Units": "mm"}
    main |= {"Projections": views, "InitialAngle": 0.0, "AngularStep": step}
    (folder / "part.xtekct").write_text(ini(XTekCT=main | entries))
    return folder / "part.xtekct"


def bruker(folder, sign):
    images = counts(sign * 4.0 * np.arange(90), row_offset=1.5)
    write_series(folder, "bone_{:08}.tif", images)
    write_series(folder, "bone_arc.tif", images[:1])
    main = {"Filename Prefix": "bone_", "Number Of Files": "  90", "Rotation Step (deg)": 4.0}
    main |= {"Number of Rows": ROWS, "Number Of Columns": COLUMNS, "Optical Axis (line)": 15}
    main |= {"Object to Source (mm)": NEAR, "Camera to Source (mm)": FAR}
    main |= {"Image Pixel Size (um)": 500.0, "Rotation Direction": "CC"}
    text = ini(System={"Camera Pixel Size (um)": 1010}, Acquisition=main)
    (folder / "bone_.log").write_text(text)


def waygate(folder, sign, offset):
    write_series(folder, "shell{:05}.tif", counts(sign * 4.0 * np.arange(91), offset=offset), 1)
    write_series(folder, "shell_bright_90kV.tif", np.ones((1, 60, 60), np.uint16))
    text = ini(
        General={"SystemName": "v|tome|x µCT"},
        Geometry={"FDD": FAR, "FOD": NEAR, "VoxelSizeX": 0.5, "CalibValue": abs(offset)},
        CT={"NumberImages": 90, "RotationSector": 360},
        Image={"DimX": COLUMNS, "DimY": ROWS, "FreeRay": AIR},
        Detector={"PixelsizeX": PITCH / 2, "PixelsizeY": PITCH / 2},
    )
    (folder / "shell.pca").write_text(text, encoding="latin-1")


def nxtomo(path, frames, keys, degrees, entry="entry", mode="w"):
    with h5py.File(path, mode) as file:
        file[f"{entry}/definition"] = "NXtomo"
        file[f"{entry}/instrument/detector/data"] = frames
        file[f"{entry}/instrument/detector/image_key"] = keys
        file[f"{entry}/sample/rotation_angle"] = degrees
        for axis in "xy":
            file[f"{entry}/instrument/detector/{axis}_pixel_size"] = 500.0
            file[f"{entry}/instrument/detector/{axis}_pixel_size"].attrs["units"] = "µm"


def dicom(path, pixels, **tags):
    file = pydicom.Dataset()
    file.set_pixel_data(pixels, "MONOCHROME2", 16)
    file.SOPClassUID = pydicom.uid.SecondaryCaptureImageStorage
    file.update(tags)
    file.save_as(path, enforce_file_format=True)
