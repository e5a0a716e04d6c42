from contextlib import closing

from common.catalogue.reader import CatalogueReader
from tests.support.admin import Library, book


def test_an_item_is_followed_through_every_replacement_to_its_latest_version(tmp_path):
    library = Library(tmp_path)
    for title in ("Air", "Earth", "Fire", "Water"):
        library.load(book(1, title))
    with closing(CatalogueReader(library.data_dir)) as catalogue:
        assert catalogue.successors([1, 2, 4]) == {1: 4, 2: 4}
        assert [item.record for item in catalogue.items([1, 3, 4], staff=True)] == [
            book(1, "Water")
        ] * 3
        assert [item.number for item in catalogue.iter_items([1, 3, 4])] == [4]
        library.run("delete", 1)
        assert catalogue.items([1, 4], staff=True) == [None, None]
