"""Put a section's tables into docs/benchmarks.md, between `<!-- begin NAME -->` and `<!-- end NAME -->`."""


def replaced(page: str, name: str, text: str) -> str:
    """The page with `text` in the section's place, or at its end if it has no such place yet."""
    begin, end = f"<!-- begin {name} -->\n", f"<!-- end {name} -->\n"
    if begin not in page and end not in page:
        page += f"\n{begin}{end}"
    before, _, rest = page.partition(begin)
    if page.count(begin) != 1 or rest.count(end) != 1:
        raise ValueError(f"The page needs one {begin.strip()} and, after it, one {end.strip()}.")
    return f"{before}{begin}\n{text.strip()}\n\n{end}{rest.partition(end)[2]}"
