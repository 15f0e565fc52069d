"""The command: Hydra, Fabric and the progress display. Wiring only."""
