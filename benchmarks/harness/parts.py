"""A benchmark that is several tables, each of a tissue bundle on the scoring or the choosing scans."""

import argparse
from collections.abc import Callable, Iterator

from benchmarks.harness.command import parser_for
from benchmarks.harness.tables import print_table

#: A table's heading, then its rows.
Rows = Iterator[list[object]]


def run_parts(description: str | None, *parts: Callable[[argparse.Namespace], Rows]) -> None:
    by_name, parser = {part.__name__: part for part in parts}, parser_for(description, limit=True)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(by_name)}; default: all")
    parser.add_argument("--bundle", help="a tissue bundle in place of the shipped one")
    parser.add_argument("--choosing", action="store_true", help="use scans that settings may be chosen on")
    options = parser.parse_args()
    if unknown := set(options.parts) - by_name.keys():
        parser.error(f"there is no part {min(unknown)}")
    for name in options.parts or by_name:
        rows = by_name[name](options)
        print_table(list(map(str, next(rows))), rows)
