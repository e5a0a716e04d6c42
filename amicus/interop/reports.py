"""The reports of `amicus interop run`, `audit` and `fields`."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

from amicus.interop.audit import Audit
from amicus.interop.census import Census, FieldUsage
from amicus.interop.dataset.comparison import DatasetComparison, SearchComparison
from amicus.interop.dataset.selection import SEARCH_COUNT
from amicus.interop.document import (
    BarChart,
    Cell,
    ReportDocument,
    ReportSection,
    ReportTable,
    counted,
)
from amicus.interop.probes import IndexCoverage
from amicus.interop.run import InteropRun

MAX_NAMED_RECORDS = 4  # for each difference; JSON has them all
MAX_NAMED_FIELDS = 5  # in the summary


def describe_run(run: InteropRun) -> ReportDocument:
    summary = [f"Not tested: {run.untested}."] if run.untested else []
    sections = []
    if run.checks:
        summary += _summary(run)
        sections += [_profile(run), _indexes(run.indexes), _treatment(run), _attributes(run)]
    if run.dataset:
        summary.append(_agreement(run.dataset))
        sections += [_dataset(run.dataset), _differences(run.dataset.searches)]
    summary.append(f"{counted(run.requests, 'request')}, begun at {run.time:%Y-%m-%d %H:%M} UTC.")
    software = f" ({run.software})" if run.software else ""
    return ReportDocument(f"Interoperability of {run.target}{software}", summary, sections)


def _summary(run: InteropRun) -> Iterator[str]:
    levels = (f"{level} {'passes' if passed else 'fails'}" for level, passed in run.levels.items())
    yield f"Bath Profile: {', '.join(levels)}."
    for feeding in run.indexes:
        if feeding.untested:
            yield f"The {feeding.index} index was not traced: {feeding.untested}."
        for verb, places in (("lacks", feeding.missing), ("should not have", feeding.extra)):
            if places:
                yield f"The {feeding.index} index {verb} {_some(_joined(places), MAX_NAMED_FIELDS)}."
    ignored = [each.attribute for each in run.attributes if each.verdict == "ignored"]
    wrong = [each.attribute for each in run.attributes if each.verdict == "wrong"]
    yield f"Attributes silently ignored: {' '.join(ignored) or 'none'}."
    if wrong:
        yield f"Attributes answered wrongly: {' '.join(wrong)}."


def _profile(run: InteropRun) -> ReportSection:
    tally = Counter((check.level, check.passed) for check in run.checks)
    bars = [(level, (tally[level, True], tally[level, False])) for level in run.levels]
    rows = [(it.level, it.name, "pass" if it.passed else "FAIL", it.fault) for it in run.checks]
    table = ReportTable(("Level", "Check", "Result", "Fault"), rows, verdict=2)
    return ReportSection("Bath Profile", [BarChart(("pass", "FAIL"), bars), table])


def _indexes(feedings: Sequence[IndexCoverage]) -> ReportSection:
    traced = [feeding for feeding in feedings if not feeding.untested]
    counts = {
        it.index: (it.required - len(it.missing), len(it.missing), len(it.extra))
        for it in traced
        if it.required
    }
    departures = [
        (feeding.index, side, field)
        for feeding in traced
        for side, places in (("missing", feeding.missing), ("extra", feeding.extra))
        for field in _joined(places)
    ]
    fed = [_by_field(feeding.fed_by) for feeding in traced]
    fields = sorted({field for each in fed for field in each})
    return ReportSection(
        "Fields that feed each index",
        [
            "Subfields, set against the indexing guidelines.",
            BarChart(("matched", "missing", "extra"), list(counts.items())),
            ReportTable(
                ("Index", "Matched", "Missing", "Extra"), [(k, *v) for k, v in counts.items()]
            ),
            ReportTable(("Index", "Departure", "Subfields"), departures, verdict=1),
            ReportTable(
                ("Field", *(feeding.index.capitalize() for feeding in traced)),
                [(field, *(_codes(each.get(field, "")) for each in fed)) for field in fields],
            ),
        ],
    )


def _treatment(run: InteropRun) -> ReportSection:
    rows = [
        (it.topic, it.question, it.answer, "" if it.answer in ("yes", "no") else it.found)
        for it in run.treatment
    ]
    return ReportSection(
        "Treatment of text", [ReportTable(("Topic", "Question", "Answer", "Found"), rows, 2)]
    )


def _attributes(run: InteropRun) -> ReportSection:
    rows = [(it.attribute, it.meaning, it.verdict, it.found) for it in run.attributes]
    return ReportSection(
        "Attributes", [ReportTable(("Attribute", "Meaning", "Verdict", "Found"), rows, 2)]
    )


def _agreement(dataset: DatasetComparison) -> str:
    verdicts = Counter(search.verdict for search in dataset.searches)
    return (
        f"Dataset: of {counted(len(dataset.searches), 'search', 'searches')},"
        f" {verdicts['same']} match exactly, {verdicts['policy']} differ only by policy,"
        f" {verdicts['differs']} depart from the guidelines and {verdicts['failed']} failed."
    )


def _dataset(dataset: DatasetComparison) -> ReportSection:
    searches = dataset.searches
    notes = [f"The file has {counted(dataset.records, 'record')}."]
    notes += [f"Left out as {why}: {count:,}." for why, count in dataset.left_out.items()]
    if len(searches) < SEARCH_COUNT:
        notes.append(f"It has too few words for all {SEARCH_COUNT} searches.")
    if outside := sum(search.outside for search in searches):
        notes.append(
            f"Hits that have the words but are not in the file are set aside: {outside:,}."
        )
    bars = [(f"{it.index}: {it.terms}", (it.matched, it.missing, it.extra)) for it in searches]
    figures = ("aggregate", "candidates", "hits", "matched", "missing", "extra")
    rows = [
        (it.index, it.terms, *(getattr(it, name) for name in figures), it.verdict, it.failure)
        for it in searches
    ]
    headings = ("Index", "Search", *map(str.capitalize, figures), "Verdict", "")
    chart = BarChart(("matched", "missing", "extra"), bars)
    return ReportSection(
        "Dataset", [" ".join(notes), chart, ReportTable(headings, rows, verdict=8)]
    )


def _differences(searches: Sequence[SearchComparison]) -> ReportSection:
    rows: dict[bool, list[Sequence[Cell]]] = {False: [], True: []}
    for search in searches:
        for it in search.differences:
            named = _some(it.records, MAX_NAMED_RECORDS)
            row = search.index, search.terms, it.side, it.where, len(it.records), named
            rows[it.policy].append(row)
    headings = ("Index", "Search", "Side", "Where the word stands", "Records", "Such as")
    return ReportSection(
        "Differences, by field and subfield",
        [
            "Against the guidelines:" if rows[False] else "None is against the guidelines.",
            ReportTable(headings, rows[False], verdict=2),
            "Left to the server's policy:" if rows[True] else "None is a matter of policy.",
            ReportTable(headings, rows[True]),
        ],
    )


def _by_field(places: Iterable[str]) -> dict[str, str]:
    subfields: dict[str, str] = defaultdict(str)
    for place in places:
        field, _, subfield = place.partition(" ")
        subfields[field] += f" {subfield}"
    return subfields


def _joined(places: Iterable[str]) -> list[str]:
    return [field + subfields for field, subfields in _by_field(places).items()]


def _codes(subfields: str) -> str:
    """In the order of the field, so that a code after t is one that follows $t."""
    return "".join(subfield[-1] for subfield in subfields.split())


def _some(names: Sequence[str], most: int) -> str:
    rest = len(names) - most
    return ", ".join(names[:most]) + (f" and {rest:,} more" if rest > 0 else "")


MAX_BARS = 25


def describe_audit(audit: Audit) -> ReportDocument:
    title = "Clients' searches, against the Bath Profile"
    strays = [client for client in audit.clients if client.outside]
    searches = counted(audit.searches, "search", "searches")
    summary = [
        f"Outside the profile: {audit.outside:,} of {searches},"
        f" from {len(strays):,} of {counted(len(audit.clients), 'client')}."
    ]
    if audit.unreadable:
        summary.append(f"Entries of the log that could not be read: {audit.unreadable:,}.")
    if not audit.clients:
        return ReportDocument(title, ["The log has no searches.", *summary[1:]], [])
    who = ("Account", "Address", "Software")
    bars = [
        (f"{it.address} {it.software}", (it.searches - it.outside, it.outside))
        for it in audit.clients[:MAX_BARS]
    ]
    clients = [
        (it.account, it.address, it.software, it.searches, it.outside) for it in audit.clients
    ]
    combinations = [
        (
            client.account,
            client.address,
            client.software,
            it.attributes or "none",
            it.searches,
            it.refused,
            it.fault,
        )
        for client in strays
        for it in client.combinations
    ]
    chart = BarChart(("inside", "outside"), bars)
    sections = [
        ReportSection("Clients", [chart, ReportTable((*who, "Searches", "Outside"), clients)])
    ]
    if strays:
        table = ReportTable((*who, "Attributes", "Searches", "Refused", "Why"), combinations)
        sections.append(ReportSection("Combinations outside the profile", [table]))
    return ReportDocument(title, summary, sections)


def describe_census(census: Census) -> ReportDocument:
    def row(use: FieldUsage) -> tuple[Cell, ...]:
        return _name(use), use.occurrences, use.records, f"{use.records / census.records:6.1%}"

    summary = [
        f"Used in {counted(census.records, 'record')}: {counted(len(census.fields), 'field')}"
        f" and {counted(len(census.subfields), 'subfield')}.",
        f"Subfields that make up 80% of all occurrences: {census.subfields_for_80_percent:,}.",
    ]
    if census.unreadable:
        summary.append(f"Records that could not be read: {census.unreadable:,}.")
    figures = ("Occurrences", "Records", "Share")
    bars = [(_name(use), (use.occurrences,)) for use in census.subfields[:MAX_BARS]]
    rows = [(*row(use), " ".join(use.indexes)) for use in census.subfields]
    subfields = BarChart(("occurrences",), bars), ReportTable(("Subfield", *figures, "Index"), rows)
    fields = [ReportTable(("Field", *figures), list(map(row, census.fields)))]
    sections = [ReportSection("Subfields", subfields), ReportSection("Fields", fields)]
    return ReportDocument("Use of fields and subfields", summary, sections)


def _name(use: FieldUsage) -> str:
    return f"{use.tag} ${use.code}" if use.code else use.tag
