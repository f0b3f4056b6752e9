"""DICOM: files to frames, frames to series, a series to a volume."""
