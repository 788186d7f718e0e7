"""What the name of a folder, an array or a column says about its contents."""

import re

_SPLITS = {
    "train": {"train", "training"},
    "validation": {"val", "valid", "validation", "dev"},
    "test": {"test", "testing", "t10k"},
}
# In order of precedence: "label_names" are names, and "image_labels" are labels.
_ROLES = {
    "names": {"names", "classnames"},
    "labels": {"y", "ys", "label", "labels", "target", "targets"},
    "classes": {"class", "classes"},
    "images": {"x", "xs", "image", "images", "img", "imgs", "data", "input", "inputs", "features"},
}
_JOINED_SPLIT = re.compile(r"^(.+?)(sets?|data|dataset|images|imgs)?\d*$")
_SHORT_SPLITS = {"tr": "train", "va": "validation", "te": "test", "ts": "test"}


def _words(name: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    spaced = re.sub(r"\b([xy])(?=train|test|val)|\b(train|test|val)(?=[xy]\b)", r"\1\2 ", spaced)
    spaced = re.sub(r"^([xy])_?(tr|va|te|ts)$", lambda m: f"{m[1]} {_SHORT_SPLITS[m[2]]}", spaced)
    return set(re.findall(r"[a-z0-9]+", spaced))


def split_of(name: str, *, loosely: bool = True) -> str | None:
    """Which of train, validation and test a name speaks of; `loosely` also as trainset or val2."""
    # An array's own name comes before the name of its archive.
    for part in reversed(name.split("/")):
        words = set(map(_stem, _words(part))) if loosely else _words(part)
        if found := [split for split, known in _SPLITS.items() if known & words]:
            return found[0]
    return None


def without_split(name: str) -> frozenset[str]:
    """The other words of a name: those that seg_train and seg_test share."""
    return frozenset(word for word in _words(name) if not split_of(word))


def _stem(word: str) -> str:
    return _JOINED_SPLIT.sub(r"\1", word)


def role_of(name: str) -> str | None:
    """Whether an array's name says images, labels, classes or (class) names."""
    for part in reversed(name.split("/")):
        if _words(part) & {"file", "filenames", "feature", "id", "ids"}:
            return None
        if found := [role for role, known in _ROLES.items() if known & _words(part)]:
            return found[0]
    return {"arr_0": "images", "arr_1": "labels"}.get(name.split("/")[-1])
