"""The `buqo` command, run from a clone: `python scripts/run.py +experiment=ri_struct1`."""

import os
import sys
from pathlib import Path

if __name__ == "__main__":
    # The clone need not be installed, neither for this process nor for those that it starts.
    clone = str(Path(__file__).resolve().parents[1])
    sys.path.insert(0, clone)
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [clone, os.environ.get("PYTHONPATH")]))
    from buqo_torch.app.main import main

    main()
