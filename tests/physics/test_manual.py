import re
from pathlib import Path


def test_the_examples_of_the_manual_run():
    text = (Path(__file__).parents[2] / "docs/reference/physics.md").read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert examples
    exec("\n".join(examples), {})
