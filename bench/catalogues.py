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


def read_records(files: Sequence[str]) -> Iterator[bytes]:
    """The records of MARC files, less any that ISO 2709 cannot hold, since Zebra needs that."""
    parsed = (
        read_record(raw, None) for raw in split_files(files, None) if isinstance(raw, RawRecord)
    )
    records = (result.record for result in parsed if isinstance(result, ParsedRecord))
    return filter(is_valid_iso2709, records)


def generate_records(count: int, seed: int) -> Iterator[bytes]:
    """Invented records. Their words follow Zipf's law, so that some searches have many hits."""
    rng = random.Random(seed)
    syllables = [consonant + vowel for consonant in "bcdfghklmnprstvz" for vowel in "aeiou"]
    words = ["".join(rng.choices(syllables, k=rng.randint(2, 4))) for _ in range(VOCABULARY)]
    weights = list(accumulate(1 / rank for rank in range(3, VOCABULARY + 3)))

    def text(min_words: int, max_words: int) -> str:
        chosen = rng.choices(words, cum_weights=weights, k=rng.randint(min_words, max_words))
        return " ".join(chosen).capitalize()

    for number in range(count):
        year, author = rng.randint(1900, 2025), f"{rng.choice(words).title()}, {text(1, 1)}"
        language = rng.choices(["eng", "fre", "ger", "ara"], [80, 10, 5, 5])[0]
        fields = [
            ("001", f"g{number:08}"),
            ("008", f"990101s{year}    xx {'':17}{language} d"),
            ("100", f"1 \x1fa{author}"),
            ("245", f"10\x1fa{text(2, 9)} :\x1fb{text(3, 10)} /\x1fc{author}."),
            ("264", f" 1\x1fa{text(1, 1)} :\x1fb{text(1, 3)},\x1fc{year}."),
            ("300", f"  \x1fa{rng.randint(20, 900)} pages"),
            *(("500", f"  \x1fa{text(5, 25)}.") for _ in range(rng.randint(1, 3))),
            *(("650", f" 0\x1fa{text(1, 2)}\x1fz{text(1, 1)}") for _ in range(rng.randint(1, 4))),
        ]
        yield assemble(LEADER, fields)


def write_and_sample(records: Iterator[bytes], path: Path, size: int) -> tuple[int, list[bytes]]:
    """Write the one file that both servers load. Return its count, and a reservoir sample of it."""
    rng, sample, count = random.Random(0), [], 0
    with path.open("wb") as file:
        for count, record in enumerate(records, 1):
            file.write(record)
            if count <= size:
                sample.append(record)
            elif (place := rng.randrange(count)) < size:
                sample[place] = record
    return count, sample
