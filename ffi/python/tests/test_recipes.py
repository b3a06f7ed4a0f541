import re
import subprocess
import sys

from conftest import ROOT

NOTES = {
    "animals.txt": "Foxes hunt mice at dusk.\n\nOwls can turn their heads almost right round.",
    "kitchen/bread.txt": "Knead the dough, let it rise for an hour, and bake it in a hot oven.",
    "bicycles.txt": "To mend a puncture, take out the inner tube and glue on a patch.",
}


def test_the_recipes_run_in_order_and_print_what_the_manual_says(tmp_path):
    for name, text in NOTES.items():
        (tmp_path / "notes" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "notes" / name).write_text(text)
    page = (ROOT / "docs/recipes.md").read_text()
    files = re.findall(r"```python\n# (\w+\.py)\n(.*?)```", page, re.DOTALL)
    assert len(files) == page.count("```python")
    for name, code in files:
        (tmp_path / name).write_text(code)
        printed = subprocess.check_output([sys.executable, name], cwd=tmp_path, timeout=600)
        assert printed.decode().splitlines() == re.findall(r"# prints: (.*)", code), name
