"""Puts a file of results into the manual: peers.md's marked parts, peers.svg and peers.tsv."""

import argparse
import re
import sys
from pathlib import Path

import results
from chart import chart
from standings import standings_of
from tables import rates_table, verdict


def replace_part(page: str, name: str, text: str) -> str:
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    page, found = re.subn(f"{begin}.*?{end}", lambda _: f"{begin}\n\n{text}\n\n{end}", page,
                          flags=re.DOTALL)
    if not found:
        sys.exit(f"peers-page: the page has no part between {begin} and {end}")
    return page


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("docs", type=Path)
    arguments = parser.parse_args()
    try:
        known = results.load(arguments.results)
    except results.BadResults as error:
        sys.exit(f"peers-page: {error}")
    standings = standings_of(known)
    if not standings:
        sys.exit(f"peers-page: {arguments.results} has no results for the usual disks")

    page_path = arguments.docs / "peers.md"
    page = replace_part(page_path.read_text(encoding="utf-8"), "verdict", verdict(standings))
    page_path.write_text(replace_part(page, "rates", rates_table(standings)), encoding="utf-8")
    (arguments.docs / "peers.svg").write_text(chart(standings), encoding="utf-8")
    results.save(arguments.docs / "peers.tsv", known)


if __name__ == "__main__":
    main()
