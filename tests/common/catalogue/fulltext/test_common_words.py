"""Tantivy's precomputed bitmaps change no answer."""

from contextlib import closing

from msgspec import msgpack

from common.catalogue.fulltext import tantivy_engine
from common.catalogue.fulltext.common_words import OFFSET_BYTES, CommonWords, write_common_words
from common.runtime.data_dir import DataDir
from tests.common.catalogue.fulltext.test_engine import (
    PREFIXES,
    WORDS,
    ZONES,
    documents,
    matching,
    write,
)


def test_common_words_are_found_in_items_added_before_and_after_they_were_listed(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(tantivy_engine, "COMMON_THRESHOLD", 30)
    monkeypatch.setattr(tantivy_engine, "MIN_NEW_ITEMS", 100)
    monkeypatch.setattr(tantivy_engine, "FIRST_PAGE_HITS", 3)
    monkeypatch.setattr(tantivy_engine, "MAX_PAGE_HITS", 16)
    engine, indexed = tantivy_engine.TantivyEngine(DataDir(tmp_path), 1, ZONES), {}
    engine.create()
    for first, last, removed, through in [
        (1, 100, 0, 100),
        (101, 150, 7, 100),
        (151, 220, 120, 220),
    ]:
        added = documents(range(first, last + 1))
        write(engine, added, [removed])
        indexed |= added
        indexed.pop(removed, None)
        listed = CommonWords(engine.folder / tantivy_engine.COMMON_WORDS_FILE)
        assert listed.through == through
        assert through > 100 or 0 < len(listed.words.keys() & WORDS) < len(WORDS)
        with closing(engine.reader()) as reader:
            live = reader.items()
            for word in WORDS:
                assert reader.with_words(ZONES, [word]) & live == matching(
                    indexed, ZONES, [f"{word} "]
                )
            for prefix in PREFIXES:
                assert reader.with_prefix(ZONES, prefix) & live == matching(
                    indexed, ZONES, [prefix]
                )


def test_a_list_of_no_words_still_stands_but_one_of_the_first_format_does_not(tmp_path):
    path = tmp_path / "common-words"
    write_common_words(path, 100, [])
    assert CommonWords(path).through == 100
    path.write_bytes(msgpack.encode({"through": 100, "places": {}}) + bytes(OFFSET_BYTES))
    assert CommonWords(path).through == 0
