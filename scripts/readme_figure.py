"""Runs the README's audit, and draws it.

python scripts/readme_figure.py docs/figures/audit.png
"""

import argparse
import re
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

import torch  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("figure", type=Path)
    path = parser.parse_args().figure
    example: dict[str, Any] = {}
    torch.manual_seed(0)
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[0], example)

    item, figure = example["item"], Figure(figsize=(11, 3.7), layout="constrained")
    truth, shown, misfit = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
    for axes, name, title in (truth, "truth", "The truth"), (shown, "image", "The image, audited"):
        axes.imshow(example[name][0, 0], cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
    for mask, agreement in zip(item.masks, item.agreements, strict=True):
        colour = "#56b4e9" if agreement == "supported" else "#e69f00"
        row, column = mask.nonzero().double().mean(0).tolist()
        shown.contour(mask, [0.5], colors=colour)
        shown.text(column + 6, row, agreement, color=colour, va="center", backgroundcolor="black")
    difference = item.disagreement[0]
    reach = float(difference.abs().max())
    colours = misfit.imshow(difference, cmap="RdBu_r", vmin=-reach, vmax=reach)
    misfit.set_title("Its contrast less the data's")
    figure.colorbar(colours, label="standard deviations")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main()
