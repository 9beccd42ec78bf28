"""The table of the notes' codes, against the source and the manual. As a script, this rewrites the manual's table."""

import ast
from pathlib import Path

from nmsgarment.notes import CODES

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs/notes.md"


def page_with_todays_codes():
    rows = [f"| `{code}` | {kind.severity} | {kind.meaning} |\n" for code, kind in CODES.items()]
    introduction = PAGE.read_text("utf-8").partition("## Codes\n")[0]
    return f"{introduction}## Codes\n\n| Code | Severity | Meaning |\n|---|---|---|\n{''.join(rows)}"


def test_the_manual_lists_the_codes_of_the_table():
    assert PAGE.read_text("utf-8") == page_with_todays_codes()


def test_every_code_in_the_source_is_in_the_table_and_every_code_in_the_table_is_used():
    given, strings = set(), set()
    for path in (ROOT / "nmsgarment").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        calls = [node for node in nodes if isinstance(node, ast.Call) and ast.unparse(node.func) == "Note"]
        given |= {call.args[0].value for call in calls if call.args and isinstance(call.args[0], ast.Constant)}
        if path != ROOT / "nmsgarment/notes.py":
            strings |= {node.value for node in nodes if isinstance(node, ast.Constant)}
    assert given <= set(CODES)
    assert set(CODES) <= given | strings


if __name__ == "__main__":
    PAGE.write_text(page_with_todays_codes(), "utf-8")
