"""Opens the data set that a config names, and judges whether it can be used."""

from collections.abc import Sequence

from ml_collections import ConfigDict

from t2s_jax.datasets.dataset import Census, Dataset
from t2s_jax.datasets.demo import DemoDataset
from t2s_jax.datasets.joined import Joined
from t2s_jax.datasets.reading.on_disk import FileDataset
from t2s_jax.datasets.records import RecordDataset, find_records
from t2s_jax.errors import UserError, abridge
from t2s_jax.packages import MissingPackage
from t2s_jax.runtime.progress import warn


def open_dataset(config: ConfigDict, role: str) -> Dataset:
    """The target's labels are never looked for."""
    if role == "source" and config.more_sources:
        others = [ConfigDict({key: x for key, x in each if "." not in key}) for each in config.more_sources]
        return Joined([_opened(each, config, role) for each in (config.source, *others)])
    return _opened(config[role], config, role)


def _opened(settings: ConfigDict, config: ConfigDict, role: str) -> Dataset:
    labelled = role != "target"
    if settings.name == "none":
        raise UserError(f"The config has no {role} data. Set {role}.name and {role}.root.")
    if settings.name == "demo":
        return DemoDataset(settings, config.classes, labelled)
    if folder := find_records(settings, role):
        return RecordDataset(folder, settings, config.classes, role)
    if "://" in settings.root:
        raise UserError(f"{settings.root} holds no records. Write them there with `prepare`.")
    return FileDataset(settings, config.classes, labelled)


def open_datasets(config: ConfigDict, roles: Sequence[str]) -> dict[str, Dataset]:
    """Reports every role's missing and unpaired files at once."""
    datasets = {}
    problems = []
    for role in roles:
        try:
            datasets[role] = open_dataset(config, role)
            problems += [f"{role}: {problem}" for problem in datasets[role].problems]
        except MissingPackage:
            raise
        except UserError as error:
            problems.append(f"{role}: {error}")
    if problems:
        keys = ", ".join(dict.fromkeys(f"--config.{p.split(':')[0]}.root" for p in problems))
        lines = [*problems, f"If the data is elsewhere, set {keys}."]
        raise UserError("The data is not ready.\n  " + "\n  ".join(lines))
    return datasets


def take_census(config: ConfigDict, role: str, dataset: Dataset, thorough: bool = False) -> Census:
    """The data set's census, with the faults that only show over all its labels."""
    census = dataset.census(thorough)
    if not dataset.labelled or not census.areas.any():
        return census
    totals = census.pixels.sum(0, dtype=int)
    if totals.sum() == 0:
        census.problems.append(
            f"No pixel has a class. Check {role}.label_map; SYNTHIA's labels lose their ids when "
            "they are saved again with 8 bits."
        )
    elif totals[0] == totals.sum() < census.areas.sum() and _may_be_a_mask(config, role):
        census.problems.append(
            "The labels hold only 0 and 255, and with more than two classes 255 means ignored. If it is a "
            f"class, pass --config.{role}.label_map='((0, 0), (255, 1))'."
        )
    elif role == "source" and not totals.all():
        absent = [name for name, total in zip(config.classes, totals, strict=True) if not total]
        census.warnings.append(f"no pixel is labelled {abridge(absent, most=20)}")
    return census


def usable_census(
    config: ConfigDict, role: str, dataset: Dataset, thorough: bool = False, warns: bool = True
) -> Census:
    census = take_census(config, role, dataset, thorough)
    for warning in census.warnings if warns else ():
        warn(f"{role}: {warning}")
    if census.problems:
        problems = abridge(census.problems, separator="\n  ")
        raise UserError(f"The {role} data cannot be used (`check` lists it all):\n  {problems}")
    return census


def _may_be_a_mask(config: ConfigDict, role: str) -> bool:
    return config[role].name == "folder" and 255 not in dict(config[role].label_map)
