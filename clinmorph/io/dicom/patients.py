"""Whose a DICOM file is, in a form that can be compared and cannot be read."""

import hmac
import secrets

from pydicom.dataset import Dataset

from clinmorph.geometry.scan import DicomOrigin

_SALT = secrets.token_bytes()  # it lives and dies with the process
_IDENTITY = ("PatientID", "PatientName", "PatientBirthDate")


def origin_of(dataset: Dataset) -> DicomOrigin:
    """Case, spaces and punctuation are no part of an identity."""
    texts = ("".join(filter(str.isalnum, str(dataset.get(tag) or ""))).casefold() for tag in _IDENTITY)
    digests = tuple(hmac.digest(_SALT, text.encode(), "sha256") if text else b"" for text in texts)
    return DicomOrigin(str(dataset.get("Modality") or "").strip().upper(), digests)
