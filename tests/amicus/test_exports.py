"""The names and signatures that `import amicus` promises."""

import dataclasses
import inspect
import subprocess
import sys
from collections.abc import Sequence
from operator import attrgetter

import pytest

import amicus
from tests.support.backend import serving
from tests.support.needs import ROOT

SIGNATURES = {
    "connect": "(address, *, user=None, password=None, group=None, timeout=30, tls=False, "
    "syntax=None, element_set=None, charset=None, indexes=None)",
    "quote": "(text)",
    "Connection": "(line)",
    "Connection.close": "(self)",
    "Connection.search": "(self, query=None, *, cql=None, pqf=None, sort=())",
    "Connection.scan": "(self, start=None, *, cql=None, pqf=None, count=20, position=1)",
    "Connection.save_query": "(self, name, query)",
    "Connection.saved_queries": "(self)",
    "Connection.delete_query": "(self, name)",
    "Connection.save_set": "(self, name, results)",
    "Connection.saved_sets": "(self)",
    "Connection.restore_set": "(self, name)",
    "Connection.delete_saved_set": "(self, name)",
    "Connection.search_log": "(self)",
    "Connection.delete_logged_search": "(self, id)",
    "Connection.targets": "(self)",
    "Results": "(connection, set_name, size, number, query, databases)",
    "Results.available": "(self, on_error)",
    "Results.sort": "(self, *keys)",
    "Diagnostic": "(code, addinfo='', diagnostic_set='1.2.840.10003.4.1')",
    "QuerySyntaxError": "(problem, query, position)",
    "QuerySyntaxError.pointer": "(self)",
}
EXCEPTION_BASES = {
    "Error": ["Exception"],
    "ConnectionFailed": ["Error", "ConnectionError"],
    "TimedOut": ["ConnectionFailed", "TimeoutError"],
    "QuerySyntaxError": ["Error", "ValueError"],
    "Diagnostic": ["Error"],
    "AccessDenied": ["Diagnostic"],
    "DatabaseUnavailable": ["Diagnostic"],
    "LimitExceeded": ["Diagnostic"],
    "RecordUnavailable": ["Diagnostic"],
    "Unsupported": ["Diagnostic"],
}


def public(names):
    return {name for name in names if not name.startswith("_")}


def methods_of(class_name):
    return {name.partition(".")[2] for name in SIGNATURES if name.startswith(f"{class_name}.")}


def test_importing_the_package_imports_nothing_else():
    code = "import sys; old = set(sys.modules); import amicus; print(*set(sys.modules) - old)"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "amicus\n"


def test_every_export_is_the_clients_own():
    for name in amicus.__all__:
        assert getattr(amicus, name).__module__.startswith(("amicus.client", "common.query.ccl"))
    assert not hasattr(amicus, "Target")


def test_the_exported_names_are_fixed():
    expected = {"connect", "quote", "Connection", "Results", "ScanTerm", *EXCEPTION_BASES}
    assert set(amicus.__all__) == set(dir(amicus)) == set(amicus._MODULES) == expected


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_signature_is_fixed(name):
    parameters = inspect.signature(attrgetter(name)(amicus)).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    assert str(bare) == SIGNATURES[name]


@pytest.mark.parametrize("name", EXCEPTION_BASES)
def test_an_exceptions_bases_are_fixed(name):
    assert [base.__name__ for base in getattr(amicus, name).__bases__] == EXCEPTION_BASES[name]


def test_the_public_attributes_are_fixed():
    with serving() as served, amicus.connect(served.address) as catalogue:
        results = catalogue.search("TW alaska")
    assert public(dir(catalogue)) == {"databases", *methods_of("Connection")}
    own = public(dir(results)) - public(dir(Sequence))
    assert own == {"number", "query", "databases", *methods_of("Results")}
    fields = [field.name for field in dataclasses.fields(amicus.ScanTerm)]
    assert public(fields) == {"term", "display", "count", "see"}
    assert public(vars(amicus.Diagnostic(1))) == {"code", "addinfo", "diagnostic_set", "message"}
    syntax_error = amicus.QuerySyntaxError("", "", 0)
    assert public(vars(syntax_error)) == {"problem", "query", "position", "kind", "details"}
