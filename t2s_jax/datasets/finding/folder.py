"""Finds the images and labels of a `folder`, in the layouts that data sets and labelling tools use."""

from collections import Counter
from pathlib import Path

from ml_collections import ConfigDict

from t2s_jax.datasets.finding import photo_or_mask
from t2s_jax.datasets.finding.class_names import class_file_near
from t2s_jax.datasets.finding.folder_names import SPLIT_OF, meaning_of
from t2s_jax.datasets.finding.label_sets import FORMS, LabelSet, annotation_files, chosen_set, label_sets
from t2s_jax.datasets.finding.list_file import listed_names
from t2s_jax.datasets.finding.pairing import pair
from t2s_jax.datasets.finding.patterns import named_files
from t2s_jax.datasets.finding.published import Listing
from t2s_jax.datasets.finding.splits import Place, no_such_split, places_in, split_reader
from t2s_jax.datasets.finding.walking import Found, is_picture, suffix_of, walk_files
from t2s_jax.errors import UserError, abridge

ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".7z", ".rar")
UNREAD = dict.fromkeys(ARCHIVES, "an archive: unzip it first")
UNREAD |= dict.fromkeys(
    (".nii", ".dcm", ".mha", ".nrrd", ".npy", ".h5"), "a format that is not read: export PNG or TIFF"
)
UNREAD |= dict.fromkeys((".mp4", ".avi", ".mov", ".mkv"), "a video: save some of its frames as images")
Groups = dict[tuple[str, str], list[Found]]
"""Label files, by their form and the folder that marks them."""


class NoLabels(UserError):
    """The folder has images, and nothing that labels them."""


class OwnLayout:
    def __init__(self, settings: ConfigDict) -> None:
        self.root, self.split, self.list = Path(settings.root).expanduser(), settings.split, settings.list
        self.images_key, self.labels_key = (settings.get(key, "auto") for key in ("images", "labels"))
        if self.root.is_file():
            what = UNREAD.get(self.root.suffix.lower(), "a file")
            raise UserError(f"{self.root} is not a folder. It is {what}.")
        self.files = list(walk_files(self.root)) if self.root.is_dir() else []
        self.problems: list[str] = []
        self.warnings: list[str] = []
        self.depths: dict[Place, int | None] = {}
        self.marked = False
        """Whether the images were chosen by their folder's name."""
        self.by_split = False
        """Whether annotation files, and not folders, tell the splits apart."""

    def listing(self, labelled: bool) -> Listing:
        images, elsewhere, groups = self._sorted_files(labelled)
        image_of = self._named(images)
        list_file = self.list or self._own_list()
        names = (
            listed_names(list_file, image_of, "", self.problems, self.split)
            if list_file
            else sorted(image_of)
        )
        folders = sorted({"/".join(file.folders) or "." for file in images})
        notes = [f"images in {abridge(folders, most=3)}" + (f", as {list_file} lists" if list_file else "")]
        if not labelled:
            masks = sum(len(files) for (form, _), files in groups.items() if form == "masks")
            notes += [f"{masks} masks are left unread"] * bool(masks)
            return Listing(
                names, [image_of[name] for name in names], [], None, self.problems, self.warnings, notes
            )
        found = self._label_set(images, elsewhere, groups, every_label=not list_file)
        names = self._labelled(names, image_of, found)
        paths = [image_of[name] for name in names]
        class_file = class_file_near(self.root, [min(found.label_of.values()), min(images).path])
        return Listing(
            names, paths, [found.label_of.get(path, "") for path in paths], None, self.problems,
            self.warnings, [*notes, f"{FORMS[found.form]} in {found.pattern}"], found.form,
            [found.entry_of[path] for path in paths if found.entry_of], class_file,
        )  # fmt: skip

    def _sorted_files(self, labelled: bool) -> tuple[list[Found], list[Found], Groups]:
        """The split's images, the other images, and the split's labels."""
        given = [] if self.labels_key == "auto" or not labelled else self._given("labels")
        taken = {file.path for file in given}
        pictures = [file for file in self.files if is_picture(suffix_of(file)) and file.path not in taken]
        self.depths = photo_or_mask.marker_depths({file.folders for file in (*pictures, *given)} or {()})
        if self.images_key == "auto":
            photographs, masks = photo_or_mask.by_folder(pictures, self.depths, self.root)
        else:
            chosen = [file for file in self._given("images") if is_picture(suffix_of(file))]
            photographs, taken = {"": [f for f in chosen if f.path not in taken]}, {f.path for f in chosen}
            masks = self._masks_among([file for file in pictures if file.path not in taken])
        everywhere = [file for files in photographs.values() for file in files]
        places = {file.folders for file in everywhere}
        if not places:
            raise self._no_images()
        self.split_of = split_reader({file.folders for file in (*self.files, *everywhere, *given)})
        if not (inside := places_in(self.split, places, self.split_of)):
            raise no_such_split(self.root, self.split, places)
        images = self._preferred(
            {k: [f for f in v if f.folders in inside] for k, v in photographs.items()}, bool(masks or given)
        )
        if "{id}" not in self.images_key and not (labelled and masks):
            images, masks[""] = photo_or_mask.beside(images)
        if not images:
            raise self._no_images()
        groups: Groups = {("masks", folder): files for folder, files in masks.items()}
        if given:
            groups = {("masks", ""): [file for file in given if is_picture(suffix_of(file))]}
        if labelled:
            groups |= {(form, ""): files for form, files in annotation_files(given or self.files).items()}
        chosen_paths = {file.path for file in images}
        elsewhere = [
            file
            for file in everywhere
            if file.folders not in inside or (self.images_key != "auto" and file.path not in chosen_paths)
        ]
        return (
            images,
            elsewhere,
            {key: self._of_split(key[0], files, images) for key, files in groups.items()},
        )

    def _given(self, key: str) -> list[Found]:
        return named_files(getattr(self, f"{key}_key"), key, self.root, self.files)

    def _masks_among(self, pictures: list[Found]) -> dict[str, list[Found]]:
        """Where `images` is given, whatever else pairs with them may be their masks."""
        masks: dict[str, list[Found]] = {}
        for file in pictures:
            depth = self.depths[file.folders]
            folder = "" if depth is None else file.folders[depth]
            masks.setdefault(folder if meaning_of(folder).kind == "labels" else "", []).append(file)
        loose = masks.pop("", [])
        return masks or ({"": found} if (found := photo_or_mask.masks_in(loose)) else {})

    def _preferred(self, photographs: dict[str, list[Found]], has_masks: bool) -> list[Found]:
        """images/ if there is one; beside masks, folders that are named for images; else all."""
        exact = [file for name, files in photographs.items() if name.lower() == "images" for file in files]
        named = [f for name, files in photographs.items() if meaning_of(name).kind == "images" for f in files]
        self.marked = bool(exact or (has_masks and named))
        return exact or (named if self.marked else [file for files in photographs.values() for file in files])

    def _of_split(self, form: str, files: list[Found], images: list[Found]) -> list[Found]:
        def place(file: Found) -> tuple[str, ...]:
            return (*file.folders, file.stem) if form == "coco" else file.folders

        places = set(map(place, files))
        split_of = split_reader(places) if form == "coco" else self.split_of
        own = {self.split_of(folders) for folders in {file.folders for file in images}}
        inside = places_in(self.split, places, split_of) | {p for p in places if split_of(p) in own - {""}}
        if self.split.lower() not in SPLIT_OF and not inside:
            inside = {p for p in places if not split_of(p)}
        self.by_split |= form == "coco" and inside != places
        return [file for file in files if place(file) in inside or (form == "coco" and len(files) == 1)]

    def _named(self, images: list[Found]) -> dict[str, str]:
        """The folders above the images' own join a name only where it would not be unique."""

        def cut(file: Found) -> tuple[str, str]:
            depth = self.depths.get(file.folders) if self.marked else None
            top, below = (
                ((), file.folders) if depth is None else (file.folders[:depth], file.folders[depth + 1 :])
            )
            if depth is not None and file.folders[depth].lower() != "images":
                top = (*top, file.folders[depth])
            return "/".join(top), "/".join((*below, file.stem))

        parts, image_of, clashes = list(map(cut, images)), dict[str, str](), []
        uses = Counter(name for _, name in parts)
        for file, (top, name) in zip(images, parts, strict=True):
            name = f"{top}/{name}" if top and uses[name] > 1 else name
            if image_of.setdefault(name, file.path) != file.path:
                clashes.append(" and ".join(sorted((image_of[name], file.path))))
        self._note_clashes(clashes)
        return image_of

    def _note_clashes(self, clashes: list[str]) -> None:
        if clashes:
            self.problems.append(f"Two files have one stem: {abridge(sorted(clashes))}. Keep one of each.")

    def _own_list(self) -> str:
        """Pascal VOC keeps its splits in lists."""
        lists = {f.stem: f.path for f in self.files if f.folders[-2:] == ("ImageSets", "Segmentation")}
        if lists and self.split not in lists and lists.keys() & SPLIT_OF.keys():
            raise no_such_split(self.root, self.split, {(name,) for name in lists})
        return lists.get(self.split) or (next(iter(lists.values())) if len(lists) == 1 else "")

    def _label_set(
        self, images: list[Found], elsewhere: list[Found], groups: Groups, every_label: bool
    ) -> LabelSet:
        found = {key: label_sets(key[0], images, files, key[1]) for key, files in groups.items() if files}
        if not (sets := [each for some, _ in found.values() for each in some if each.label_of]):
            strays = [file.path for _, orphans in found.values() for file in orphans]
            if strays:
                raise UserError(
                    f"No label in {self.root} is named as an image: {abridge(strays, 2)} beside "
                    f"{abridge((file.path for file in images), 2)}. Set `images` and `labels` to patterns "
                    "such as masks/{id}_mask.png."
                )
            raise NoLabels(
                f"The images in {self.root} have no label: {abridge(sorted(f.path for f in images), 3)}. Put "
                "masks with the same stems in labels/, or set `labels` to their folder, an annotation "
                "file, or a pattern such as masks/{id}_mask.png."
            )
        chosen = chosen_set(sets, self.warnings)
        self._note_clashes(chosen.clashes)
        used = set(chosen.label_of.values())
        orphans = [
            f
            for some, left in found.values()
            if any(used.issuperset(s.label_of.values()) for s in some)
            for f in left
        ]
        if every_label and chosen.form != "yolo" and (orphans := pair(elsewhere, orphans)[1]):
            self.problems.append(
                f"{len(orphans)} labels have no image: {abridge(sorted(f.path for f in orphans))}. Add the "
                "images, remove the labels, or name the images to use in a `list` file."
            )
        return chosen

    def _labelled(self, names: list[str], image_of: dict[str, str], found: LabelSet) -> list[str]:
        bare = [image_of[name] for name in names if image_of[name] not in found.label_of]
        lack = f"{len(bare)} images have no label in {found.pattern}"
        if bare and found.form == "yolo":
            self.warnings.append(f"{lack}, which to YOLO means that they are all background: {abridge(bare)}")
            return names
        if bare and found.form == "masks":
            self.problems.append(
                f"{lack}: {abridge(bare)}. Add the labels, remove the images, or name the images to use in a "
                "`list` file."
                + " nnU-Net's channels must be joined in one file."
                * any("_0001." in path for path in bare)
            )
        elif bare and not self.by_split:
            self.warnings.append(f"{lack}, and are left out: {abridge(bare)}")
        return [name for name in names if image_of[name] in found.label_of]

    def _no_images(self) -> UserError:
        unread = next((file for file in self.files if suffix_of(file) in UNREAD), None)
        if unread is not None:
            suffix = ".nii" if unread.stem.endswith(".nii") else suffix_of(unread)
            return UserError(f"No images in {self.root}. {unread.path} is {UNREAD[suffix]}.")
        only_masks = ", only masks" * any(is_picture(suffix_of(file)) for file in self.files)
        return UserError(
            f"No images in {self.root}{only_masks}. "
            "Put your images in images/ and their labels, with the same stems, in labels/."
        )
