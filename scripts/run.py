"""The `buqo` command, run from a clone: `python scripts/run.py +experiment=ri_struct1`."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from buqo_torch.app.main import main

    main()
