"""The records to measure on: real files, or a seeded imitation of them."""

import random
from collections.abc import Iterator, Sequence
from itertools import accumulate
from pathlib import Path

from common.marc.formats import read_record
from common.marc.sources import split_files
from common.marc.stages import ParsedRecord, RawRecord
from common.marc.stored import assemble, is_valid_iso2709

LEADER = "00000nam a2200000 a 4500"
VOCABULARY = 60_000


def real(files: Sequence[str]) -> Iterator[bytes]:
    readings = (
        read_record(piece, None)
        for piece in split_files(files, None)
        if isinstance(piece, RawRecord)
    )
    records = (each.record for each in readings if isinstance(each, ParsedRecord))
    return filter(is_valid_iso2709, records)


def generated(count: int, seed: int) -> Iterator[bytes]:
    """Words are drawn by Zipf's law, so that some searches find much of the catalogue."""
    draw = random.Random(seed)
    syllables = [consonant + vowel for consonant in "bcdfghklmnprstvz" for vowel in "aeiou"]
    words = ["".join(draw.choices(syllables, k=draw.randint(2, 4))) for _ in range(VOCABULARY)]
    weights = list(accumulate(1 / rank for rank in range(3, VOCABULARY + 3)))

    def text(fewest: int, most: int) -> str:
        chosen = draw.choices(words, cum_weights=weights, k=draw.randint(fewest, most))
        return " ".join(chosen).capitalize()

    for number in range(count):
        year, author = draw.randint(1900, 2025), f"{draw.choice(words).title()}, {text(1, 1)}"
        language = draw.choices(["eng", "fre", "ger", "ara"], [80, 10, 5, 5])[0]
        fields = [
            ("001", f"g{number:08}"),
            ("008", f"990101s{year}    xx {'':17}{language} d"),
            ("100", f"1 \x1fa{author}"),
            ("245", f"10\x1fa{text(2, 9)} :\x1fb{text(3, 10)} /\x1fc{author}."),
            ("264", f" 1\x1fa{text(1, 1)} :\x1fb{text(1, 3)},\x1fc{year}."),
            ("300", f"  \x1fa{draw.randint(20, 900)} pages"),
            *(("500", f"  \x1fa{text(5, 25)}.") for _ in range(draw.randint(1, 3))),
            *(("650", f" 0\x1fa{text(1, 2)}\x1fz{text(1, 1)}") for _ in range(draw.randint(1, 4))),
        ]
        yield assemble(LEADER, fields)


def write_and_sample(records: Iterator[bytes], path: Path, most: int) -> tuple[int, list[bytes]]:
    """Write the one file that both servers load. Return its count, and an even sample of it."""
    draw, sample, count = random.Random(0), [], 0
    with path.open("wb") as file:
        for count, record in enumerate(records, 1):
            file.write(record)
            if count <= most:
                sample.append(record)
            elif (place := draw.randrange(count)) < most:
                sample[place] = record
    return count, sample
