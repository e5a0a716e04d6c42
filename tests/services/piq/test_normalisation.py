"""What is stored one way is found when typed another."""

import unicodedata

import pytest

from tests.support.records import record
from tests.support.searching import EXACT, FIRST_WORDS, PHRASE, searcher, titled

SPELLINGS = {
    "composed": ("Éléna", "elena", "ÉLÉNA", "E\u0301le\u0301na"),
    "decomposed": (unicodedata.normalize("NFD", "Rêver à Montréal"), "rêver à montréal"),
    "oe": ("Œuvres de cœur", "oeuvres de coeur", "ŒUVRES DE CŒUR"),
    "ae": ("Encyclopaedia", "encyclopædia"),
    "ss": ("Straße", "strasse", "STRAẞE"),
    "slashed": ("Søren Łódź", "soren lodz"),
    "ligature": ("ﬁnal ﬂight", "final flight"),
    "arabic": ("كِتَابُ الأَغَانِي", "كتاب الاغاني", "كتـــاب الأغانى"),
    "hebrew": ("בְּרֵאשִׁית", "בראשית"),
    "greek": ("Οδύσσεια ομήρους", "ΟΔΥΣΣΕΙΑ ΟΜΗΡΟΥΣ"),
    "russian": ("Ёлка", "елка"),
    "turkish": ("İstanbul kapısı", "istanbul kapisi"),
    "tied": ("T\ufe20s\ufe21arʹ", "tsar"),
    "signs": ("Tafsīr al-Qurʼān", "tafsir al quran", "Tafsir al-Qur'an", "tafsir al-qur’an"),
    "elided": ("L'histoire d’Haïti", "l’histoire d'haiti", "l histoire d haiti"),
    "wide": ("ＡＢＣ １２３", "abc 123"),
}
RECORDS = [
    *titled(**{number: forms[0] for number, forms in SPELLINGS.items()}),
    *titled(
        chinese="中国历史研究",
        japanese="吾輩は猫である : カタカナ",
        korean="한국의 역사",
        hyphen="Grass-roots politics",
        apart="Roots of grass",
    ),
    record("001 article", "245 12 $aL'été meurtrier"),
    record("001 marked", "245 00 $a\x98Der \x9cProzess"),
    record("001 miscounted", "245 14 $aTheory of games"),
]


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    with searcher(tmp_path_factory.mktemp("normalisation"), *RECORDS) as catalogue:
        yield catalogue


@pytest.mark.parametrize("number", SPELLINGS)
def test_every_spelling_finds_the_record_in_every_shape(catalogue, number):
    for typed in SPELLINGS[number]:
        for shape in ("", PHRASE, EXACT, FIRST_WORDS, "@attr 6=2", "@attr 4=102"):
            assert catalogue.find(f'@attr 1=4 {shape} "{typed}"') == number, (typed, shape)


@pytest.mark.parametrize(
    ("query", "hits"),
    [
        ("histoire", "elided"),
        ("haiti", "elided"),
        (f'{EXACT} "ete meurtrier"', "article"),
        (f'{EXACT} "l\'été meurtrier"', "article"),
        (f"{EXACT} prozess", "marked"),
        (f'{EXACT} "der prozess"', "marked"),
        (f'{EXACT} "ry of games"', ""),
        ("历史", "chinese"),
        ("国历史研", "chinese"),
        ("史", "chinese"),
        ("中史", ""),
        ('"研究 中国"', "chinese"),
        (f"{FIRST_WORDS} 中国", "chinese"),
        (f"{FIRST_WORDS} 历史", ""),
        ("@attr 5=1 中国", "chinese"),
        ("@attr 5=104 中#历", "chinese"),
        ("@attr 5=104 @attr 6=3 中国?", "chinese"),
        ("@attr 5=102 历史", "chinese"),
        ("@attr 5=102 @attr 6=3 中国.*", "chinese"),
        ("@attr 5=102 élé.*", "composed"),
        ("猫で", "japanese"),
        ("ｶﾀｶﾅ", "japanese"),
        ("한국", "korean"),
        ("국의역사", "korean"),
        (unicodedata.normalize("NFD", "역사"), "korean"),
        ("roots", "hyphen apart"),
        ("grass-roots", "hyphen"),
        (f'{PHRASE} "grass roots"', "hyphen"),
    ],
)
def test_articles_unspaced_scripts_and_hyphens(catalogue, query, hits):
    assert catalogue.find(f"@attr 1=4 {query}") == hits


def test_a_setting_keeps_hyphenated_words_whole(tmp_path):
    (tmp_path / "amicus.toml").write_text("[index]\nsplit_hyphens = false\n")
    subject = record("001 dashes", "245 00 $aSoil - a study", "650 _0 $aSoil$zPeru")
    with searcher(tmp_path, *RECORDS, subject) as catalogue:
        assert catalogue.find("roots") == "apart"
        assert catalogue.find("Grass‐Roots") == "hyphen"
        assert catalogue.find("@attr 5=1 grass-r") == "hyphen"
        assert catalogue.find(f'@attr 1=4 {EXACT} "soil a study"') == "dashes"
        assert catalogue.find(f"@attr 1=21 {EXACT} Soil--Peru") == "dashes"
