"""YAZ's own parsers, through its shared library."""

import ctypes
import ctypes.util
from contextlib import ExitStack
from functools import cache

from tests.support.needs import missing

_ENCODE = 1


@cache
def _library():
    return ctypes.CDLL(ctypes.util.find_library("yaz") or missing("libyaz is not installed"))


def _call(name, *arguments, returns=ctypes.c_void_p):
    function = _library()[name]
    function.restype = returns
    result = function(*arguments)
    return ctypes.c_void_p(result) if returns is ctypes.c_void_p else result


def _create(stack, create, destroy, *arguments):
    handle = _call(create, *arguments)
    stack.callback(_call, destroy, handle)
    return handle


def _text(buffer):
    return _call("wrbuf_cstr", buffer, returns=ctypes.c_char_p).decode()


def pqf(text):
    """The query as YAZ prints it once it has read it, or None if it cannot."""
    with ExitStack() as stack:
        parser = _create(stack, "yaz_pqf_create", "yaz_pqf_destroy")
        stream = _create(stack, "odr_createmem", "odr_destroy", _ENCODE)
        buffer = _create(stack, "wrbuf_alloc", "wrbuf_destroy")
        if not (query := _call("yaz_pqf_parse", parser, stream, text.encode())):
            return None
        _call("yaz_rpnquery_to_wrbuf", buffer, query)
        return _text(buffer)


def xcql(text):
    """A CQL query's parse tree as XML, or None if YAZ cannot read it."""
    with ExitStack() as stack:
        parser = _create(stack, "cql_parser_create", "cql_parser_destroy")
        if _call("cql_parser_string", parser, text.encode(), returns=ctypes.c_int):
            return None
        out = ctypes.create_string_buffer(1 << 18)
        _call("cql_to_xml_buf", _call("cql_parser_result", parser), out, len(out))
        return out.value.decode()


def ccl(text, **qualifiers):
    """A CCL query as PQF."""
    with ExitStack() as stack:
        table = _call("ccl_qual_mk")
        stack.callback(_call, "ccl_qual_rm", ctypes.byref(table))
        for name, attributes in qualifiers.items():
            _call("ccl_qual_fitem", table, attributes.encode(), name.encode())
        error, place = ctypes.c_int(), ctypes.c_int()
        out = ctypes.byref(error), ctypes.byref(place)
        tree = _create(stack, "ccl_find_str", "ccl_rpn_delete", table, text.encode(), *out)
        assert not error.value, f"YAZ cannot read {text!r}"
        buffer = _create(stack, "wrbuf_alloc", "wrbuf_destroy")
        _call("ccl_pquery", buffer, tree)
        return _text(buffer)
