"""Records that every format must escape something in."""

from tests.support.records import record

RECORDS = [
    record(f"001 {n}", "008 " + "x " * 20, '245 10 $aRêver <&> "à" :$b{acute} \\ 中文 😀 &#x41;')
    for n in (1, 2, 3)
]
