"""A scan that was resampled onto another's grid is padded, and that part of the head was never seen."""

from dataclasses import replace

import numpy as np
import pytest

import clinmorph
from clinmorph.atlas import load_atlas
from clinmorph.geometry import Mapping, Scan, resample
from clinmorph.solvers.padding import find_padding


@pytest.fixture(scope="module")
def scan(head_of):
    return head_of("T1w")[0]


@pytest.mark.parametrize("blank", [0.0, 0.3])
def test_blank_slices_give_the_volumes_of_a_stack_that_ends_there(scan, blank):
    data, kept = scan.data.copy(), np.s_[:, :, :21]
    data[..., 21:] = blank
    padded = clinmorph.register(replace(scan, data=data))
    short = clinmorph.register(Scan(scan.data[kept], scan.grid.cropped(kept)))
    assert short.quality.coverage < 0.98
    assert padded.quality.coverage == pytest.approx(short.quality.coverage, abs=0.01)
    assert padded.brain_ml == pytest.approx(short.brain_ml, rel=0.015)
    assert padded.intracranial_ml == pytest.approx(short.intracranial_ml, rel=0.015)
    assert not padded.segmentation[..., 21:].any()


def test_a_flair_that_is_a_third_padding_has_its_lesions_in_its_own_slices_alone(head_of):
    flair, truth = head_of("FLAIR", [((-26, 10, 28), 5)])
    result = clinmorph.register(replace(flair, data=flair.data * (np.arange(26) < 16)))
    assert result.contrasts == {"scan": "FLAIR"}
    assert result.wmh[..., 15][truth[..., 15]].mean() > 0.5 and not result.wmh[..., 16:].any()


def test_an_oblique_wedge_is_padding_but_neither_a_stripped_skull_nor_a_black_ventricle_is(scan):
    atlas, points_mm = load_atlas(), scan.grid.points_mm()

    def padding_of(is_blank):
        return find_padding(replace(scan, data=scan.data * ~is_blank), atlas, Mapping.identity())

    wedge = points_mm[..., 2] + 0.3 * points_mm[..., 1] > 55
    assert np.array_equal(padding_of(wedge), wedge)
    assert padding_of(wedge | (resample(atlas.brain, atlas.grid, scan.grid) < 0.01)) is None
    assert padding_of(np.linalg.norm(points_mm, axis=-1) < 25) is None
