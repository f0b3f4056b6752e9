"""The main job, as stages that pass values. Commands, MONAI's transforms and training share them."""

from dataclasses import replace

from clinmorph.atlas import Atlas
from clinmorph.geometry import Mapping
from clinmorph.methods.table import METHODS
from clinmorph.plan import Plan
from clinmorph.results.quality import assess
from clinmorph.results.registration import Registration
from clinmorph.runtime.progress import Progress, no_progress
from clinmorph.runtime.stopwatch import Stopwatch
from clinmorph.segmentation import Segmentation, segment_tissues
from clinmorph.segmentation.contrast import FLAIR, contrast_name
from clinmorph.segmentation.wmh import Hyperintensities, find_hyperintensities
from clinmorph.solvers.affine.search import align_affine
from clinmorph.solvers.padding import find_padding, without_padding
from clinmorph.solvers.refinement.fit import refine
from clinmorph.visit import Inputs, Visit, read_visit
from clinmorph.warm_up import warm_up


def run(inputs: Inputs, plan: Plan, progress: Progress = no_progress) -> Registration:
    watch = Stopwatch(progress)
    with watch.stage("reading"):
        visit = read_visit(inputs, plan.target)
    if isinstance(plan.target, Atlas):
        warm_up(progress)
    with watch.stage("affine alignment"):
        visit, start = align(visit, plan)
    with watch.stage("segmentation"):
        segmentation = segment(visit, plan, start)
    with watch.stage("deformation"):
        mapping = deform(visit, plan, start, segmentation, progress)
    return finish(visit, plan, start, segmentation, mapping, watch)


def align(visit: Visit, plan: Plan) -> tuple[Visit, Mapping]:
    """The affine step. Only then is it known whether a blank part of the scan should have shown the brain."""
    target = plan.target.for_networks if isinstance(plan.target, Atlas) else plan.target
    rigid = METHODS[plan.method].rigid_start
    start = align_affine(visit.working, target, rigid)
    padding = find_padding(visit.working, target, start) if isinstance(target, Atlas) else None
    if padding is None:
        return visit, start
    visit = replace(visit, working=without_padding(visit.working, padding), padding=padding)
    return visit, align_affine(visit.working, target, rigid)  # the blank had pulled at it


def segment(visit: Visit, plan: Plan, start: Mapping) -> Segmentation | None:
    """Only an atlas can tell the network where in the head a slice lies."""
    if not isinstance(plan.target, Atlas):
        return None
    model, atlas = plan.options.models["tissue"], plan.target.for_networks
    return segment_tissues(model, visit.working, atlas, start, visit.lesions)


def deform(
    visit: Visit, plan: Plan, start: Mapping, found: Segmentation | None, progress: Progress = no_progress
) -> Mapping:
    return METHODS[plan.method].load()(
        visit.working, plan.target, start, found, replace(plan.options, progress=progress)
    )


def finish(
    visit: Visit, plan: Plan, start: Mapping, found: Segmentation | None, mapping: Mapping, watch: Stopwatch
) -> Registration:
    """What follows any method's mapping: any refinement, the inverse, the check, and the lesions."""
    if plan.refine:
        with watch.stage("refinement"):
            device = plan.options.device
            mapping = refine(visit.working, plan.target, mapping, device=device, progress=watch.progress)
    with watch.stage("inverse"):
        mapping = mapping.with_inverse(mapping.inverse())
    with watch.stage("quality check"):
        quality = assess(visit, plan.target, mapping, found if METHODS[plan.method].is_guided else None)
    with watch.stage("lesions"):
        contrasts, wmh = survey(visit, plan, found, mapping)
    return Registration(visit, plan, start, mapping, quality, found, watch.seconds, contrasts, wmh)


def survey(
    visit: Visit, plan: Plan, found: Segmentation | None, mapping: Mapping
) -> tuple[dict[str, str], Hyperintensities | None]:
    """Each image's contrast, and the white-matter hyperintensities of the first FLAIR."""
    if found is None or not isinstance(plan.target, Atlas):
        return {}, None
    images = visit.aligned_images()
    contrasts = {role: contrast_name(image, found, visit.name_of(role)) for role, image in images.items()}
    role = next((role for role in images if contrasts[role] == FLAIR), None)
    if role is None:
        return contrasts, None
    model = plan.options.models["wmh"]
    return contrasts, find_hyperintensities(
        model, images[role], role, plan.target, mapping, found, visit.drawn
    )
