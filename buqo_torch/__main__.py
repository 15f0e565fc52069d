"""``python -m buqo_torch`` is the ``buqo`` command."""

from buqo_torch.app.main import main

if __name__ == "__main__":
    main()
