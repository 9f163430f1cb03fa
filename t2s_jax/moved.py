"""Where released modules and names live now. The old ones stay importable through these tables alone."""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import CodeType, ModuleType
from typing import Any


def _modules(old_folder: str, new_folder: str, names: str) -> dict[str, str]:
    return {f"{old_folder}.{name}": f"{new_folder}.{name}" for name in names.split()}


def _names(home: str, names: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), home)


MODULES = {
    "adapting.api": "api",
    "adapting.feature_cache": "adapting.features.cache",
    "adapting.head_start": "adapting.features.fit",
    "adapting.planning": "adapting.proposal",
    "adapting.twins": "adapting.duplicates",
    "adapting.worth_labelling": "adapting.features.ranking",
    "commands.sweep_analysis": "studies.sweep_analysis",
    "datasets.discovery": "datasets.finding.published",
    "datasets.images": "formats.images",
    "datasets.labels": "formats.masks",
    "datasets.own_classes": "datasets.auto_classes",
    "datasets.own_layout": "datasets.finding.folder",
    "datasets.pictures": "datasets.batching.engine_images",
    "datasets.sorting": "datasets.finding.photo_or_mask",
    **_modules("datasets", "datasets.batching", "batch crops engine_images pipeline rare_classes"),
    **_modules("datasets", "datasets.finding", "class_names folder_names label_sets list_file pairing"),
    **_modules("datasets", "datasets.finding", "patterns splits walking"),
    **_modules("datasets", "datasets.reading", "census_cache image_files label_readers mask_tables on_disk"),
    "evaluation.charts": "evaluation.report.charts",
    "evaluation.inference": "inference.segmenter",
    **_modules("evaluation", "inference", "exporting onnx_graph pictures tiles writing"),
    **_modules("evaluation", "studies", "analysis feature_statistics figures fonts"),
    "models.segmentor": "models.network",
    "ops.absent_devices": "diagnostics.absent_devices",
    "ops.device": "ops.hardware",
    "ops.host_memory": "runtime.host_memory",
    "ops.sizes": "formats.sizes",
    "ops.winograd": "ops.cpu.winograd",
    "training.bucket_workdir": "workdir.bucket",
    "training.health": "diagnostics.doctor",
    "training.inputs": "training.data",
    "training.planning": "diagnostics.plan",
    "training.recorder": "evaluation.report.recorder",
    "training.scoring": "evaluation.evaluate",
    "training.settling": "training.scales",
    "training.teaching": "method.teacher",
    "training.trained": "workdir.load",
    "training.workdir": "workdir.logs",
    **_modules("training", "diagnostics", "collectives flops probe"),
    **_modules("training", "method", "draws method optimizer passes pull_pass state step views"),
    **_modules("training", "runtime", "devices process stopping"),
    **_modules("training", "studies", "sweep_analysis sweep_results"),
    **_modules("training", "workdir", "best checkpoints"),
}

NAMES = {
    "adapting.feature_cache": {"LARGEST_ZOOM": "adapting.features.viewing"},
    "adapting.head_start": _names("adapting.features.head", "HEAD_RATE WEIGHT_DECAY"),
    "adapting.rules": {"FAR_COLOURS": "released.settings"},
    "adapting.run": {"train": "api:run_config"},
    "adapting.worth_labelling": {
        "GLANCE": "adapting.features.ranking:REDUCED_SIZE", "MOST_CANDIDATES": "released.settings",
    },
    "augment.engines.engine": {"Inputs": "augment.engines.engine:EngineInputs"},
    "commands.predict": _names("progress", "Progress")
    | {"load": "workdir.load", "parallel_map": "threads"},
    "commands.sweep": {"summarise_runs": "studies.sweep_results", "train": "api:run_config"}
    | _names("files", "write_json write_text"),
    "config.settings": {"ADDED_LATER": "released.settings"},
    "datasets.discovery": _names("datasets.finding.walking", "LITTER_FOLDERS UNDECODABLE walk_images")
    | {"Encoding": "datasets.label_spaces"},
    "datasets.images": _names("formats.sizes", "Size fitted_size resize_image resize_label same_proportions"),
    "datasets.label_sets": _names("formats.annotations", "FORMS PEEKED YOLO_LINE"),
    "datasets.label_spaces": _names("formats.label_table", "Colour LabelTable"),
    "datasets.list_file": {"composed": "formats.text"},
    "datasets.own_layout": _names("datasets.finding.folder_contents", "ARCHIVES Groups")
    | {"OwnLayout": "released.folder"},
    "evaluation.metrics": _names("evaluation.gallery", "SHOWN_IMAGES evaluate") | {"IGNORE": "constants"},
    "evaluation.report": _names("released.report", "adaptation_section has_first_section with_first_section")
    | _names("evaluation.report.page", "Records POLICY STYLE OTHER_CURVES PICTURE_TITLES render_report"),
    "evaluation.tiles": {
        "Bands": "inference.tiles:Strips", "BAND_VALUES": "inference.tiles:STRIP_VALUES",
        "resized_bands": "inference.tiles:resized_strips",
    },
    "losses.sampling": {"Draw": "losses.sampling:Pairs"},
    "method.passes": {"Objective": "ops.objective"}
    | _names("released.passes", "segmentation_passes differentiate"),
    "method.pull_pass": {"add_pull_pass": "released.passes"},
    "models.segmentor": {"Segmentor": "models.network:Network"},
    "ops.attention": {"CACHED_SCORES": "ops.cpu.attention"},
    "ops.conv": {"taps": "ops.taps"},
    "ops.shards": _names(
        "released.shards",
        "spread_over count placed split copies summed norm on_each_device into_parts part_by_part firsts",
    ),
    "ops.winograd": {"TILES_A_BAND": "ops.cpu.winograd:TILES_A_STRIP"},
    "progress": _names("threads", "Result core_count parallel_map"),
    "training.collectives": _names("diagnostics.hlo", "INSTRUCTION CALLED Computations"),
    "training.draws": {"Keys": "method.draws:RandomKeys"},
    "training.hosts": {"Agreed": "training.hosts:AgreedBatches"},
    "training.inputs": {"Inputs": "training.data:TrainingData"},
    "training.optimizer": {"follow_student": "method.teacher"},
    "training.passes": {"Tally": "ops.objective:Objective"},
    "training.run": _names("released.run", "Stages train"),
    "training.step": _names("training.compiling", "jit_step trace_step"),
    "training.teaching": {"Lesson": "method.teacher:TargetPrediction"},
}  # fmt: skip
"""By released module: each name's module now and, after a colon, its new name."""

_PACKAGE = "t2s_jax."


def _lost_names(module: str) -> dict[str, str]:
    """Those that it had under any of its names."""
    return {
        name: home for old in NAMES if MODULES.get(old, old) == module for name, home in NAMES[old].items()
    }


def _warn(old: str, new: str) -> None:
    message = f"{_PACKAGE}{old} is now {_PACKAGE}{new}. The old name keeps working."
    warnings.warn(message, DeprecationWarning, stacklevel=3)


def renamed_method(old: str, method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def call(*arguments: Any, **named: Any) -> Any:
        home = f"{method.__module__.removeprefix(_PACKAGE)}.{method.__qualname__.rpartition('.')[0]}"
        _warn(f"{home}.{old}", f"{home}.{method.__name__}")
        return method(*arguments, **named)

    return call


class _Alias(Loader):
    """Both names give one module, so its tables and its state are shared."""

    def __init__(self, old: str) -> None:
        self._old, self._new = old, MODULES[old]

    def exec_module(self, module: ModuleType) -> None:
        _warn(self._old, self._new)
        sys.modules[module.__name__] = import_module(_PACKAGE + self._new)

    def get_code(self, name: str) -> CodeType:
        """For `python -m`."""
        program = f"import runpy; runpy.run_module({_PACKAGE + self._new!r}, None, '__main__', True)"
        return compile(program, name, "exec")


class _WithReleasedNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        own = module.__name__.removeprefix(_PACKAGE)
        homes = _lost_names(own)

        def find(name: str) -> Any:
            if name == "__all__":  # for `import *`
                return [*(each for each in vars(module) if not each.startswith("_")), *homes]
            if f"{own}.{name}" in MODULES:
                _warn(f"{own}.{name}", MODULES[f"{own}.{name}"])
                return import_module(_PACKAGE + MODULES[f"{own}.{name}"])
            if name not in homes:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            home, _, new_name = homes[name].partition(":")
            _warn(f"{own}.{name}", f"{home}.{new_name or name}")
            return getattr(import_module(_PACKAGE + home), new_name or name)

        vars(module)["__getattr__"] = find


class Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        short = name.removeprefix(_PACKAGE) if name.startswith(_PACKAGE) else ""
        if short in MODULES:
            return ModuleSpec(name, _Alias(short))
        has_lost_names = _lost_names(short) or any(old.rpartition(".")[0] == short for old in MODULES)
        spec = PathFinder.find_spec(name, path) if has_lost_names else None
        if spec is not None and spec.origin is not None:
            spec.loader = _WithReleasedNames(name, spec.origin)
        return spec
