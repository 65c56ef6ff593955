"""Giving rows their folds: by a hash where they come in batches, and dealt evenly where all are known."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from hashlib import blake2b
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfb._support.checks import label_codes
from torchfb._support.distributed import ProcessGroup, gather, together
from torchfb.linear._rows.matrix import is_sparse, take_rows

FOLDS = 5
KEY_BITS = 31
_MANY_COPIES = 10  # accidental duplicates seldom repeat the average row so often
_CHANCE = 0.01  # the expected number of chance twins, below which a twin counts as a duplicate
_FEW_MORE = 1.1  # times as many (row, target) pairs as rows: a few corrected labels
_MOST_COMPARED = 2**22  # entries
_MOST_DEALT = 10_000  # more groups even out by chance
_HASH_ELEMENTS = 2**18  # hashed at once, so that the temporaries stay in cache
_GOLDEN = 0x9E3779B97F4A7C15 - 2**64  # 2⁶⁴ over the golden ratio, as an int64
_NOISE = 2**20  # so many ulps of a float64 are taken for round-off, and left out of its hash


@dataclass(frozen=True)
class Groups:
    """Rows that must share a fold.

    Attributes:
        names: An int64 for each row, on the CPU. A text label's is its hash.
        dealt: The sorted digests of groups whose folds are decided, above those folds; or None. Any other
            group's fold is its name's hash. A digest has 16 bits, so a stored one names no group.
    """

    names: Tensor
    dealt: Tensor | None = None

    @staticmethod
    def of(labels: Any, dealt: Tensor | None = None) -> Groups | None:
        """From an integer or a string for each row; None for None."""
        if labels is None:
            return None
        distinct, codes = label_codes("groups", labels)
        if not all(isinstance(label, int | str) for label in distinct):
            raise ValueError("groups must hold one integer or string for each row.")
        names = [_name(label) for label in distinct]
        return Groups(torch.tensor(names, dtype=torch.long, device="cpu")[codes], dealt)

    @staticmethod
    def balanced(labels: Any, seed: int, group: ProcessGroup) -> Groups | None:
        """The same where these and the other ranks' labels are all there are, with folds of like size."""
        with together(group):
            own = Groups.of(labels)
        known = [each.names for each in gather(own, group) if each is not None]
        if own is None:
            return None
        distinct, codes = torch.cat(known).unique(return_inverse=True)
        if not 0 < len(distinct) <= _MOST_DEALT:
            return own
        folds = torch.empty_like(distinct).scatter_(0, codes, deal(codes * 0, codes, FOLDS, seed))
        return Groups(own.names, _first_folds(torch.stack([_digests(distinct), folds])))

    @staticmethod
    def both_dealt(first: Tensor | None, second: Tensor | None) -> Tensor | None:
        """The ``dealt`` of two sets of groups together. A group that is in both keeps its first fold."""
        if first is None or second is None or first is second:
            return second if first is None else first
        return _first_folds(torch.cat([first.cpu(), second.cpu()], 1))

    def folds(self, seed: int) -> Tensor:
        """Each row's fold."""
        hashed = fold_of(_hash(self.names[:, None].view(torch.int16), seed))
        if self.dealt is None:
            return hashed
        (known, folds), digests = self.dealt.cpu(), _digests(self.names)
        places = torch.searchsorted(known, digests).clamp(max=len(known) - 1)
        return folds[places].where(known[places] == digests, hashed)


def row_keys(x: Tensor, seed: int, groups: Groups | None = None, all_targets: Tensor | None = None) -> Tensor:
    """A seeded hash of each row, in [0, 2³¹). Copies of a row, and the rows of a group, share a fold.

    Give ``all_targets`` if ``x`` is all the rows, and not one batch of many. Patterns that recur by nature
    are then spread over the folds: a model that has never seen a pattern says nothing of one that has.
    """
    keys = _hash(x.detach() if is_sparse(x) else x.detach().reshape(len(x), x.shape[1:].numel()), seed)
    if groups is None:
        if all_targets is None or not _recur_by_nature(x, all_targets, keys):
            return keys
        groups = Groups(torch.arange(len(x), device="cpu"))
    if groups.names.shape != keys.shape:
        raise ValueError(f"groups must hold one integer or string for each of the {len(x)} rows.")
    return (groups.folds(seed).to(x.device) << KEY_BITS | keys.clamp(min=FOLDS)) // FOLDS


def deal(strata: Tensor, groups: Tensor | None, folds: int, seed: int) -> Tensor:
    """Each row's fold, such that the folds have like numbers of rows from each stratum.

    ``strata`` and any ``groups`` are numbers from 0, on the CPU. A group stays whole, and with at most
    ``folds`` groups each is the fold of its number.
    """
    generator = torch.Generator().manual_seed(seed)
    if groups is None:
        order = torch.randperm(len(strata), generator=generator, device="cpu")
        return order[strata[order].argsort(stable=True)].argsort() % folds
    if (count := int(groups.max()) + 1 if len(groups) else 0) <= folds:
        return groups
    width = int(strata.max()) + 1
    sizes = (groups * width + strata).bincount(minlength=count * width).view(count, width)
    order = torch.randperm(count, generator=generator, device="cpu")
    order = order[sizes.sum(1)[order].argsort(descending=True, stable=True)]
    shares = (sizes / sizes.sum(0).clamp(min=1)).double().numpy()
    filled, places = np.zeros((folds, width)), np.empty(count, np.int64)
    for turn, group in enumerate(order.tolist()):  # the largest first, to where its strata are scarcest
        places[group] = fold = turn if turn < folds else (filled @ shares[group]).argmin()
        filled[fold] += shares[group]
    return torch.from_numpy(places)[groups]


def fold_of(keys: Tensor) -> Tensor:
    """Each key's fold. Smaller keys are in earlier folds."""
    return keys * FOLDS >> KEY_BITS


def mostly_copies(rows: int, distinct: int) -> bool:
    """Whether rows repeat so often that it must be in their nature."""
    return rows >= _MANY_COPIES * distinct > 0


def repeat_by_chance(rows: Tensor, count: int) -> Tensor:
    """For some of ``count`` distinct rows: whether independent columns might well have given it a twin."""
    columns = rows.T.nan_to_num(torch.inf).contiguous()
    ordered = columns.sort().values
    equal = torch.searchsorted(ordered, columns, right=True) - torch.searchsorted(ordered, columns)
    return count * (equal.double() / len(rows)).prod(0) >= _CHANCE


def _recur_by_nature(x: Tensor, targets: Tensor, keys: Tensor) -> bool:
    """Whether the rows are mostly copies, and their targets differ or chance explains them."""
    patterns, entry = keys.unique(return_inverse=True)
    if not mostly_copies(len(keys), len(patterns)):
        return False
    outcomes = keys << KEY_BITS | _hash(targets.detach().reshape(len(keys), -1), 0).to(keys.device)
    if len(outcomes.unique()) > _FEW_MORE * len(patterns):
        return True
    first = torch.empty_like(patterns).scatter_(0, entry, torch.arange(len(keys), device=keys.device))
    some = take_rows(x.detach(), first[: 1 + _MOST_COMPARED // x.shape[1:].numel()]).to_dense().flatten(1)
    return bool(repeat_by_chance(some, len(patterns)).double().mean() > 0.5)


def _digests(names: Tensor) -> Tensor:
    """Fibonacci hashing, under which no two of 10,000 consecutive integers collide."""
    return names * _GOLDEN >> 48 & 0xFFFF


def _first_folds(dealt: Tensor) -> Tensor:
    """Each digest once, in order, with the first of its folds."""
    return dealt[:, np.unique(dealt[0].numpy(), return_index=True)[1]]


def _name(label: int | str) -> int:
    if isinstance(label, int):
        return (label + 2**63) % 2**64 - 2**63
    return int.from_bytes(blake2b(label.encode(), digest_size=8).digest(), "little", signed=True)


def _hash(x: Tensor, seed: int) -> Tensor:
    """Integer arithmetic on the bits, so that no batch size, device, layout or wider dtype changes it."""
    multipliers = _multipliers(x.shape[1] + 1, seed).to(x.device)
    if is_sparse(x):
        terms = _scrambled(x.values()).mul_(multipliers[1:][x.col_indices()])
        sums = pad(terms.cumsum(0, dtype=torch.int32), (1, 0))[x.crow_indices()].diff()
    else:
        # Small results that were kept between the chunks' temporaries would fragment the heap.
        sums, size = multipliers.new_empty(len(x)), max(1, _HASH_ELEMENTS // x.shape[1])
        for part, out in zip(x.split(size), sums.split(size), strict=True):
            out.copy_(_scrambled(part).mul_(multipliers[1:]).sum(1, dtype=torch.int32))
    keys = (sums + multipliers[0]).long() & 0xFFFFFFFF
    for _ in range(2):
        keys = ((keys >> 16) ^ keys) * 0x45D9F3B & 0xFFFFFFFF
    return keys >> 1


def _scrambled(values: Tensor) -> Tensor:
    """An int32 for each value, and 0 for a zero."""
    if values.dtype == torch.float64:
        rounded = (values.view(torch.int64) + _NOISE // 2 & -_NOISE).view(torch.float64)
        return _scrambled(rounded.float()) + 3 * _scrambled((rounded - rounded.float()).float())
    bits = (values.float() + 0.0).view(torch.int32)  # adding zero turns −0 into 0
    return (bits >> 15).bitwise_xor_(bits)


@lru_cache(maxsize=8)
def _multipliers(count: int, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.randint(-(2**31), 2**31, (count,), generator=generator, dtype=torch.int32, device="cpu") | 1
