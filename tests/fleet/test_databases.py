"""Renaming, dropping and harvesting databases while a fleet serves them."""

import pytest

from tests.support.admin import Library, book
from tests.support.fleet import load, running_fleet
from tests.support.waiting import wait_until
from tests.support.yaz import diagnostics, hits, yaz_client, zoomsh

PASSWORD = "a-long-secret"
NO_DATABASE = 235


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    data = tmp_path_factory.mktemp("databases")
    load(data, book(1))
    with running_fleet(data, "--piq", "1", "--mire", "1") as running:
        yield running


def add_user(fleet, name, *flags):
    fleet.amicus("user", "add", name, "--password-stdin", *flags, input=PASSWORD)


def search(fleet, database, user=None):
    options = {"user": user, "password": PASSWORD} if user else {}
    output = zoomsh(fleet.target(database), "search water", **options)
    return hits(output) or diagnostics(output)


def test_the_fleet_follows_a_rename(fleet):
    def present(database):
        return yaz_client(fleet.target(database), "find water", "show 1", "format xml", "show 1")

    load(fleet.data, book(1), book(2), database="Old")
    add_user(fleet, "ann", "--database", "Old")
    wait_until(lambda: present("Old").count("[Old]") == 2)
    fleet.amicus("database", "rename", "Old", "New")
    wait_until(lambda: search(fleet, "New") == [2])
    assert present("New").count("[New]") == 2
    assert search(fleet, "New", "ann") == [2]
    assert search(fleet, "Old") == search(fleet, "Default", "ann") == [NO_DATABASE]


def test_a_dropped_databases_grants_do_not_pass_to_its_namesake(fleet):
    load(fleet.data, book(1), book(2), database="Trial")
    add_user(fleet, "bob", "--database", "Trial")
    assert search(fleet, "Trial", "bob") == [2]
    fleet.amicus("database", "drop", "Trial", "--yes")
    assert search(fleet, "Trial") == [NO_DATABASE]
    load(fleet.data, book(3), database="Trial")
    wait_until(lambda: search(fleet, "Trial") == [1])
    for database in "Trial", "Default", "any":
        assert search(fleet, database, "bob") == [NO_DATABASE]
    assert "OK:" in fleet.amicus("check").stdout


def test_one_amicus_follows_another(fleet, tmp_path):
    public, staff = Library(tmp_path, "public"), Library(tmp_path, "staff")
    add_user(fleet, "mirror", "--privilege", "staff")
    signed_in = fleet.url.replace("//", f"//mirror:{PASSWORD}@")

    def follow():
        public.run("harvest", f"{fleet.url}/oai/Source")
        staff.run("harvest", f"{signed_in}/oai/Source")
        source = Library(fleet.data.parent, fleet.data.name)
        assert sorted(staff.records()) == sorted(source.records("Source"))
        return set(public.fields("001"))

    numbers = {str(number) for number in range(1200)}
    load(fleet.data, *map(book, numbers), book("x", "Secret", "999 ff $t1"), database="Source")
    wait_until(lambda: search(fleet, "Source") == [1200])
    assert follow() == numbers
    load(fleet.data, book(1, "Fire"), book(2, "Water", "999 ff $t1"), book("y"), database="Source")
    fleet.amicus("delete", "3", "--database", "Source")
    assert follow() == numbers - {"2", "3"} | {"y"}
    assert public.find("fire") == "1"
    public.check()
