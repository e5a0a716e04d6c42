"""The reports of `amicus interop run`, `audit` and `fields`."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

from amicus.interop.audit import Audit, ClientAudit
from amicus.interop.census import Census, FieldUsage
from amicus.interop.dataset.comparison import DatasetComparison, SearchComparison
from amicus.interop.dataset.selection import SEARCH_COUNT
from amicus.interop.document import (
    BarChart,
    Cell,
    ReportDocument,
    ReportSection,
    ReportTable,
    format_count,
)
from amicus.interop.probes import IndexCoverage
from amicus.interop.run import InteropRun

MAX_NAMED_RECORDS = 4  # for each difference; JSON has them all
MAX_NAMED_FIELDS = 5  # in the summary
MAX_BARS = 25


def describe_run(run: InteropRun) -> ReportDocument:
    summary = [f"Not tested: {run.untested}."] if run.untested else []
    sections = []
    if run.checks:
        summary += _summary(run)
        sections += [
            _profile_section(run),
            _indexes_section(run.indexes),
            _text_section(run),
            _attributes_section(run),
        ]
    if run.dataset:
        summary.append(_dataset_summary(run.dataset))
        sections += [_dataset_section(run.dataset), _differences_section(run.dataset.searches)]
    summary.append(
        f"{format_count(run.requests, 'request')}, begun at {run.time:%Y-%m-%d %H:%M} UTC."
    )
    software = f" ({run.software})" if run.software else ""
    return ReportDocument(f"Interoperability of {run.target}{software}", summary, sections)


def _summary(run: InteropRun) -> Iterator[str]:
    levels = (f"{level} {'passes' if passed else 'fails'}" for level, passed in run.levels.items())
    yield f"Bath Profile: {', '.join(levels)}."
    for coverage in run.indexes:
        if coverage.untested:
            yield f"The {coverage.index} index was not traced: {coverage.untested}."
        for verb, places in (("lacks", coverage.missing), ("should not have", coverage.extra)):
            if places:
                fields = _list_first(_join_by_field(places), MAX_NAMED_FIELDS)
                yield f"The {coverage.index} index {verb} {fields}."
    ignored = [probe.attribute for probe in run.attributes if probe.verdict == "ignored"]
    wrong = [probe.attribute for probe in run.attributes if probe.verdict == "wrong"]
    yield f"Attributes silently ignored: {' '.join(ignored) or 'none'}."
    if wrong:
        yield f"Attributes answered wrongly: {' '.join(wrong)}."


def _profile_section(run: InteropRun) -> ReportSection:
    tally = Counter((check.level, check.passed) for check in run.checks)
    bars = [(level, (tally[level, True], tally[level, False])) for level in run.levels]
    rows = [
        (check.level, check.name, "pass" if check.passed else "FAIL", check.fault)
        for check in run.checks
    ]
    table = ReportTable(("Level", "Check", "Result", "Fault"), rows, verdict=2)
    return ReportSection("Bath Profile", [BarChart(("pass", "FAIL"), bars), table])


def _indexes_section(indexes: Sequence[IndexCoverage]) -> ReportSection:
    traced = [coverage for coverage in indexes if not coverage.untested]
    bars = [(coverage.index, _tally(coverage)) for coverage in traced if coverage.required]
    totals = [(index, *tally) for index, tally in bars]
    departures = [
        (coverage.index, side, field)
        for coverage in traced
        for side, places in (("missing", coverage.missing), ("extra", coverage.extra))
        for field in _join_by_field(places)
    ]
    return ReportSection(
        "Fields that feed each index",
        [
            "Subfields, set against the indexing guidelines.",
            BarChart(("matched", "missing", "extra"), bars),
            ReportTable(("Index", "Matched", "Missing", "Extra"), totals),
            ReportTable(("Index", "Departure", "Subfields"), departures, verdict=1),
            _subfields_by_index(traced),
        ],
    )


def _tally(coverage: IndexCoverage) -> tuple[int, int, int]:
    """How many places are matched, missing and extra."""
    return coverage.required - len(coverage.missing), len(coverage.missing), len(coverage.extra)


def _subfields_by_index(indexes: Sequence[IndexCoverage]) -> ReportTable:
    columns = [_by_field(coverage.fed_by) for coverage in indexes]
    fields = sorted({field for column in columns for field in column})
    return ReportTable(
        ("Field", *(coverage.index.capitalize() for coverage in indexes)),
        [(field, *(_codes(column.get(field, "")) for column in columns)) for field in fields],
    )


def _text_section(run: InteropRun) -> ReportSection:
    rows = [
        (
            probe.topic,
            probe.question,
            probe.answer,
            "" if probe.answer in ("yes", "no") else probe.found,
        )
        for probe in run.treatment
    ]
    return ReportSection(
        "Treatment of text", [ReportTable(("Topic", "Question", "Answer", "Found"), rows, 2)]
    )


def _attributes_section(run: InteropRun) -> ReportSection:
    rows = [
        (probe.attribute, probe.meaning, probe.verdict, probe.found) for probe in run.attributes
    ]
    return ReportSection(
        "Attributes", [ReportTable(("Attribute", "Meaning", "Verdict", "Found"), rows, 2)]
    )


def _dataset_summary(dataset: DatasetComparison) -> str:
    verdicts = Counter(search.verdict for search in dataset.searches)
    return (
        f"Dataset: of {format_count(len(dataset.searches), 'search', 'searches')},"
        f" {verdicts['same']} match exactly, {verdicts['policy']} differ only by policy,"
        f" {verdicts['differs']} depart from the guidelines and {verdicts['failed']} failed."
    )


def _dataset_section(dataset: DatasetComparison) -> ReportSection:
    searches = dataset.searches
    notes = [f"The file has {format_count(dataset.records, 'record')}."]
    notes += [f"Left out as {why}: {count:,}." for why, count in dataset.left_out.items()]
    if len(searches) < SEARCH_COUNT:
        notes.append(f"It has too few words for all {SEARCH_COUNT} searches.")
    if outside := sum(search.outside for search in searches):
        notes.append(
            f"Hits that have the words but are not in the file are set aside: {outside:,}."
        )
    bars = [
        (f"{search.index}: {search.terms}", (search.matched, search.missing, search.extra))
        for search in searches
    ]
    rows: list[Sequence[Cell]] = [
        (search.index, search.terms, *_figures(search), search.verdict, search.failure)
        for search in searches
    ]
    figures = ("Aggregate", "Candidates", "Hits", "Matched", "Missing", "Extra")
    headings = ("Index", "Search", *figures, "Verdict", "")
    chart = BarChart(("matched", "missing", "extra"), bars)
    return ReportSection(
        "Dataset", [" ".join(notes), chart, ReportTable(headings, rows, verdict=8)]
    )


def _figures(search: SearchComparison) -> tuple[int, ...]:
    expected = search.aggregate, search.candidates
    return *expected, search.hits, search.matched, search.missing, search.extra


def _differences_section(searches: Sequence[SearchComparison]) -> ReportSection:
    rows: dict[bool, list[Sequence[Cell]]] = {False: [], True: []}
    for search in searches:
        for difference in search.differences:
            named = _list_first(difference.records, MAX_NAMED_RECORDS)
            row = (
                search.index,
                search.terms,
                difference.side,
                difference.where,
                len(difference.records),
                named,
            )
            rows[difference.policy].append(row)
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
    """From places such as "245 $a" and "245 $b", each field with its subfields."""
    subfields: dict[str, str] = defaultdict(str)
    for place in places:
        field, _, subfield = place.partition(" ")
        subfields[field] += f" {subfield}"
    return subfields


def _join_by_field(places: Iterable[str]) -> list[str]:
    return [field + subfields for field, subfields in _by_field(places).items()]


def _codes(subfields: str) -> str:
    """The codes alone, in the field's order, so that a code after t is one that follows $t."""
    return "".join(subfield[-1] for subfield in subfields.split())


def _list_first(names: Sequence[str], limit: int) -> str:
    rest = len(names) - limit
    return ", ".join(names[:limit]) + (f" and {rest:,} more" if rest > 0 else "")


def describe_audit(audit: Audit) -> ReportDocument:
    title = "Clients' searches, against the Bath Profile"
    nonconforming = [client for client in audit.clients if client.outside]
    searches = format_count(audit.searches, "search", "searches")
    summary = [
        f"Outside the profile: {audit.outside:,} of {searches},"
        f" from {len(nonconforming):,} of {format_count(len(audit.clients), 'client')}."
    ]
    if audit.unreadable:
        summary.append(f"Entries of the log that could not be read: {audit.unreadable:,}.")
    if not audit.clients:
        return ReportDocument(title, ["The log has no searches.", *summary[1:]], [])
    identity = ("Account", "Address", "Software")
    bars = [
        (f"{client.address} {client.software}", (client.searches - client.outside, client.outside))
        for client in audit.clients[:MAX_BARS]
    ]
    clients = [(*_identity(client), client.searches, client.outside) for client in audit.clients]
    combinations = [
        (*_identity(client), sent.attributes or "none", sent.searches, sent.refused, sent.fault)
        for client in nonconforming
        for sent in client.combinations
    ]
    chart = BarChart(("inside", "outside"), bars)
    sections = [
        ReportSection("Clients", [chart, ReportTable((*identity, "Searches", "Outside"), clients)])
    ]
    if nonconforming:
        table = ReportTable((*identity, "Attributes", "Searches", "Refused", "Why"), combinations)
        sections.append(ReportSection("Combinations outside the profile", [table]))
    return ReportDocument(title, summary, sections)


def _identity(client: ClientAudit) -> tuple[str, str, str]:
    return client.account, client.address, client.software


def describe_census(census: Census) -> ReportDocument:
    def row(usage: FieldUsage) -> tuple[Cell, ...]:
        return (
            _usage_label(usage),
            usage.occurrences,
            usage.records,
            f"{usage.records / census.records:6.1%}",
        )

    summary = [
        f"Used in {format_count(census.records, 'record')}:"
        f" {format_count(len(census.fields), 'field')}"
        f" and {format_count(len(census.subfields), 'subfield')}.",
        f"Subfields that make up 80% of all occurrences: {census.subfields_for_80_percent:,}.",
    ]
    if census.unreadable:
        summary.append(f"Records that could not be read: {census.unreadable:,}.")
    figures = ("Occurrences", "Records", "Share")
    bars = [(_usage_label(usage), (usage.occurrences,)) for usage in census.subfields[:MAX_BARS]]
    rows = [(*row(usage), " ".join(usage.indexes)) for usage in census.subfields]
    subfields = BarChart(("occurrences",), bars), ReportTable(("Subfield", *figures, "Index"), rows)
    fields = [ReportTable(("Field", *figures), list(map(row, census.fields)))]
    sections = [ReportSection("Subfields", subfields), ReportSection("Fields", fields)]
    return ReportDocument("Use of fields and subfields", summary, sections)


def _usage_label(usage: FieldUsage) -> str:
    return f"{usage.tag} ${usage.code}" if usage.code else usage.tag
