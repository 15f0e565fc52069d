"""A run from end to end, on one rank. Rank 0 holds the run folder."""

from pathlib import Path

from buqo_torch.app import problem
from buqo_torch.app.parts import Cutouts, Slices
from buqo_torch.app.settings import Settings, identity_of, map_part
from buqo_torch.app.steps import Steps
from buqo_torch.app.whole_field import WholeField
from buqo_torch.distributed.ranks import Ranks
from buqo_torch.io.checkpoint import Checkpoints, reader_version
from buqo_torch.io.run_folder import claim, new_folder


def run(settings: Settings, ranks: Ranks) -> None:
    device = ranks.device(settings["fabric"]["accelerator"], collectives=settings["fabric"]["shard"])
    problem.import_plugins(settings)
    kind: type[Steps] = Slices if problem.goes_by_slice(settings) else WholeField
    if settings["structure"]["kind"] == "candidates":
        kind = Cutouts
    if ranks.rank:
        kind(settings, ranks, device, None).run()
        return
    named = settings["output_dir"] is not None
    folder = Path(settings["output_dir"]) if named else new_folder(Path("outputs"))
    settings["output_dir"] = str(folder)
    with claim(folder, remove_if_empty=not named):
        steps = kind(settings, ranks, device, _checkpoints(settings, folder))
        try:
            steps.run()
        except BaseException as error:
            steps.tasks.abort(error)
            steps.display.clear()
            raise


def _checkpoints(settings: Settings, folder: Path) -> Checkpoints:
    reuses = settings["map"]["from"] and settings["solver"]["name"] != "none"
    earlier, data = Path(settings["map"]["from"]) if reuses else None, settings["data"]
    if data["kind"] == "file":  # Saved work belongs to the data as they were read then.
        data["reader_version"] = data.get("reader_version") or reader_version(folder, earlier)
    identity = identity_of(settings)
    return Checkpoints(folder, identity, map_part(identity), earlier)
