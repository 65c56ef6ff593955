"""What the fitted modules share: the check before predicting, and versions on what they save."""

from __future__ import annotations

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchfb._compat import FORMAT_VERSION, upgraded
from torchfb._support.checks import as_real_tensor
from torchfb.result import NotFittedError


class FittedModule(nn.Module):
    """A module that refuses to predict until it is fitted or loaded.

    What a fit decides beyond its tensors is held in plain booleans, named in ``_flags``, so that
    ``torch.export`` and ``torch.compile`` see constants. They enter the ``state_dict`` as tensors.
    """

    _flags: ClassVar[tuple[str, ...]] = ("fitted",)
    _fitted = False

    in_features: int

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments for a module into which this one's ``state_dict`` loads."""
        raise NotImplementedError

    def _check_fitted(self) -> None:
        if not self._fitted:
            raise NotFittedError(f"This {type(self).__name__} is not fitted; call fit, or load a state_dict.")

    def _inputs(self, x: Any, device: torch.device) -> Tensor:
        """``x`` as a tensor whose last dimension is the features."""
        x = x if isinstance(x, Tensor) else as_real_tensor("x", x, device)
        if x.shape[-1:] != (self.in_features,):
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but this {type(self).__name__} takes rows of "
                f"{self.in_features} features; flatten or select them, or change in_features."
            )
        return x

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.pop("format_version", 1)
        super().__setstate__(upgraded("module pickle", f"This {type(self).__name__}", state, version))

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "format_version"] = torch.tensor(FORMAT_VERSION, device="cpu")
        for flag in self._flags:
            destination[prefix + flag] = torch.tensor(getattr(self, "_" + flag), device="cpu")

    def _load_from_state_dict(  # type: ignore[override]
        self,
        state: dict[str, Any],
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        *lists: list[str],
    ) -> None:
        keys = [prefix + name for name in ("format_version", *self._flags)]
        if keys[0] in state:
            own = {key.removeprefix(prefix): state.pop(key) for key in list(state) if key.startswith(prefix)}
            own = upgraded("module state", f"This {type(self).__name__}", own, int(own["format_version"]))
            state |= {prefix + key: value for key, value in own.items()}
        missing += [key for key in keys if key not in state]
        _, *flags = (state.pop(key, None) for key in keys)  # torch hands over a copy of the dict
        self._prepare_to_load(state, prefix)
        problems = len(lists[-1])
        super()._load_from_state_dict(state, prefix, metadata, strict, missing, *lists)
        for name, value in zip(self._flags, flags, strict=True):
            if value is not None and len(lists[-1]) == problems:
                setattr(self, "_" + name, bool(value))

    def _prepare_to_load(self, state: dict[str, Any], prefix: str) -> None:
        """Called with a ``state_dict`` of a known format, before its tensors are copied in."""
