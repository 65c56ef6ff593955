"""The version of everything that torchfb saves, and all that knows an older format or module name."""

from typing import Any

from torchfb._compat._estimators import with_added_attributes
from torchfb._compat._modules import FormerModuleFinder, former_classes

__all__ = ["FORMAT_VERSION", "FormerModuleFinder", "former_classes", "upgraded", "with_added_attributes"]

FORMAT_VERSION = 4


def upgraded(kind: str, what: str, saved: dict[str, Any], version: int) -> dict[str, Any]:
    """``saved``, which is in format ``version``, after the migrations of its ``kind``.

    Raises:
        ValueError: It is from a newer torchfb. The message calls it ``what``.
    """
    from torchfb._compat._migrations import MIGRATIONS  # loads torch, which `import torchfb` must not

    if version > FORMAT_VERSION:
        raise ValueError(
            f"{what} was saved in format {version}, which is newer than format {FORMAT_VERSION}; "
            "upgrade torchfb."
        )
    for older, migrate in sorted(MIGRATIONS[kind].items()):
        if older >= version:
            saved = migrate(saved)
    return saved
