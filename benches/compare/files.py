"""Finds and opens published files, plain or gzipped."""

import gzip
from pathlib import Path


def cases(data: Path, pattern: str) -> dict[str, Path]:
    """The files that match, without any `.gz`, by what the pattern's `*` stands for."""
    before, after = Path(pattern).name.split("*")
    paths = [*data.glob(pattern), *(path.with_suffix("") for path in data.glob(f"{pattern}.gz"))]
    return {path.name.removeprefix(before).removesuffix(after): path for path in sorted(paths)}


def read(path: Path) -> str:
    """The text of `path`, or else of `path.gz`."""
    packed = Path(f"{path}.gz")
    opener, path = (gzip.open, packed) if packed.exists() and not path.exists() else (open, path)
    with opener(path, "rt", encoding="utf-8-sig", errors="replace") as file:
        return file.read()
