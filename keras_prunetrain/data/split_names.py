"""What the name of a folder or a file says about the images in it."""

import re
from collections import Counter

# In order of preference.
HELD_OUT = ("test", "validation")
_ROLES = {
    "train": "train training trainset",
    "test": "test testing testset",
    "validation": "val valid validation validate valset dev eval evaluation holdout",
    "unlabelled": "pred predict prediction predictions unlabeled unlabelled unknown submission",
}
_ROLE_OF = {word: role for role, words in _ROLES.items() for word in words.split()}
_FILLERS = re.compile(
    r"\d+|data|datasets?|set|split|part|all|raw|files|folder|labels?|annotations?|classes|metadata"
    r"|images?|imgs?|photos?|pictures?|pics|jpe?g|png"
)


def words(name: str) -> list[str]:
    """`"TrainImages_2"` has train, images and 2."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _parse(name: str) -> tuple[str | None, tuple[str, ...]]:
    """The role that a name mentions, and its words that mean something else."""
    found = words(re.sub(r"(?i)h[eo]ld[-_ ]?out", " holdout ", name))
    role = next((_ROLE_OF[word] for word in found if word in _ROLE_OF), None)
    return role, tuple(w for w in found if w not in _ROLE_OF and not _FILLERS.fullmatch(w))


def role_of(name: str) -> str | None:
    return _parse(name)[0]


def plain_role(name: str) -> str | None:
    """The role of a name that says nothing else: `Test_images` has one, `test tube` has none."""
    role, rest = _parse(name)
    return None if rest else role


def roles(names: list[str]) -> dict[str, str]:
    """The role of each of a folder's subfolders that is named like a split.

    `seg_train` is one beside `seg_test`, or on its own. `bullet_train` beside `bus` is a class.
    """
    parsed = {name: _parse(name) for name in names}
    partners = Counter(rest for role, rest in set(parsed.values()) if role is not None)
    return {
        name: role
        for name, (role, rest) in parsed.items()
        if role is not None and (not rest or len(names) == 1 or partners[rest] > 1)
    }


def is_container(name: str) -> bool:
    """Whether a folder's name, like `images` or `scans_images_part_2`, can't be a class's."""
    role, rest = _parse(name)
    fillers = [word for word in words(name) if _FILLERS.fullmatch(word) and not word.isdecimal()]
    is_plain = not rest and (bool(fillers) or role in ("test", "unlabelled"))
    return is_plain or {"images", "part"} <= set(fillers)
