import re
from pathlib import Path

import tomomotion as tm

REFERENCE = Path(__file__).resolve().parents[1] / "docs" / "reference"


def test_every_public_name_is_in_the_reference():
    text = "".join(page.read_text(encoding="utf-8") for page in REFERENCE.glob("*.md"))
    assert set(tm.__all__) <= set(re.findall(r"^::: tomomotion\.(\w+)", text, re.MULTILINE))
