"""Which of a cohort's scans are compared: the consecutive sessions of one subject and contrast."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from clinmorph.cohort.job import Job
from clinmorph.cohort.outcome import Outcome
from clinmorph.errors import InputError
from clinmorph.io.cohorts import Case

_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_START = re.compile(r"(ses-)?(base(line)?|bl|pre[a-z]*|before|test|initial)")


def check_sessions(cases: Sequence[Case]) -> None:
    """Refuse, before any scan is registered, a cohort that can have no pair."""
    visits = {(case.subject, case.session) for case in cases if case.session}
    if len({subject for subject, _ in visits}) == len(visits):
        raise InputError(
            "No subject of the cohort has two sessions. Give two scans, a BIDS data set with sessions, "
            "or a table with the columns image, subject and session."
        )


def consecutive(results: Sequence[tuple[Job, Outcome]]) -> Iterator[tuple[Job, Job, tuple[str, ...]]]:
    """Each pair, with any doubt of its order. Of a session's repeats, the first that is `ok` is taken."""
    series: dict[tuple[str, str | None], dict[str, list[tuple[Job, Outcome]]]] = defaultdict(dict)
    for job, outcome in results:
        if job.case.session:
            series[job.case.subject, outcome.contrast].setdefault(job.case.session, []).append((job, outcome))
    for sessions in series.values():
        best = {
            name: min(scans, key=lambda one: one[1].status != "ok")[0] for name, scans in sessions.items()
        }
        order = in_time(list(best))
        for first, second in itertools.pairwise(order or best):
            doubt = f"The sessions' names do not tell their order, so {first} was taken to precede {second}."
            yield best[first], best[second], () if order else (doubt,)


def in_time(sessions: list[str]) -> list[str] | None:
    """After any baseline, names must differ only by one number, or be dates that start with the year.

    >>> in_time(["m12", "m6", "bl"]), in_time(["02/01/2020", "01/02/2021"])
    (['bl', 'm6', 'm12'], None)
    """
    starts = [name for name in sessions if _START.fullmatch(name.lower())]
    numbers = {name: [*map(float, _NUMBER.findall(name))] for name in sessions if name not in starts}
    forms = {_NUMBER.sub("0", name.lower()) for name in numbers}
    are_ordered = len(numbers) == 1 or all(len(own) == 1 or own[:1] > [1900] for own in numbers.values())
    if len(starts) > 1 or len(forms) > 1 or not are_ordered:
        return None
    return starts + sorted(numbers, key=numbers.__getitem__)
