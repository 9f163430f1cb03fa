"""Packages that only one format or feature needs, and that a prepared GPU image may lack."""

from importlib.util import find_spec

from t2s_jax.errors import UserError

_PIP_NAMES = {
    "array_record": "array-record",
    "cv2": "opencv-python-headless",
    "huggingface_hub": "huggingface-hub",
    "importlib_resources": "importlib-resources",
    "ml_collections": "ml-collections",
    "orbax": "orbax-checkpoint",
    "PIL": "pillow",
    "pillow_heif": "pillow-heif",
    "sklearn": "scikit-learn",
    "tensorflow_datasets": "tensorflow-datasets",
    "yaml": "pyyaml",
}
_EXTRAS = {
    "nibabel": "medical",
    "pydicom": "medical",
    "pillow_heif": "heic",
    "wandb": "wandb",
    "mlflow": "mlflow",
}


class MissingPackage(UserError):
    def __init__(self, purpose: str, *modules: str) -> None:
        names = [_PIP_NAMES.get(module, module) for module in modules]
        lacks = "which is" if len(names) == 1 else "which are"
        extra = f", or the extra `{_EXTRAS[modules[0]]}`" if modules[0] in _EXTRAS else ""
        super().__init__(
            f"{purpose} needs {' and '.join(names)}, {lacks} not installed: pip install "
            f"{' '.join(names)}{extra}"
        )


def is_installed(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except ImportError:  # as an import hook that hides it raises
        return False


def require(purpose: str, *modules: str) -> None:
    """Call it before long work, as well as before the import."""
    if missing := [module for module in modules if not is_installed(module)]:
        raise MissingPackage(purpose, *missing)
