"""Merging and forgetting rows under the squared loss. Each gives the fresh fit's statistics, or refuses."""

from __future__ import annotations

from dataclasses import replace

import torch

from torchfb.linear._internal import UNSEEN, Rows, downdated, nearest_rows
from torchfb.nn._features import FeatureMap
from torchfb.nn._sample import HeldOutSample
from torchfb.nn._stream import History, RowStream, features_of, with_indicators
from torchfb.nn._targets import ClassWeight

_ROUND_OFF = 1e-9  # of a sum of weights


def merged(stream: RowStream, other: RowStream) -> RowStream:
    """The summary of both heads' rows."""
    _check_not_balanced(stream.history | other.history)
    if stream.sources & other.sources:
        raise ValueError(
            "These rows would count twice: the other head is this one itself, or a copy of it, or has been "
            "merged already. Merge each head once."
        )
    return stream + other


def without(
    stream: RowStream,
    gone: RowStream,
    weight: ClassWeight,
    layer: FeatureMap,
    outputs: int,
    dtype: torch.dtype,
) -> RowStream:
    """The summary without one batch, whose classes by default weigh as they did."""
    _check_given_as_fitted(stream, gone, weight)
    sample, rows = _take_from(stream.sample(), gone.batches[0].without_zero_weights(), gone.classes)
    gone, totals = replace(gone, batches=(rows,)), stream.class_totals
    if totals is not None:
        gone = gone.weighing_classes(stream.class_factors.nan_to_num(0) if weight is None else weight)
        totals = (totals - gone.class_totals).where(sample.totals > 0, 0).clamp(min=0)  # type: ignore[operator]

    def expanded(rows: Rows) -> Rows:
        return replace(with_indicators(rows, outputs), features=features_of(layer, rows.features, dtype))

    rows = gone.batches[0].without_zero_weights()
    statistics = stream.statistics
    if len(rows):
        statistics = downdated(statistics, expanded(rows), expanded(sample.as_rows()))
    hashed = max(0, stream.hashed - gone.hashed)
    rest = replace(stream, statistics=statistics, samples=(sample,), class_totals=totals, hashed=hashed)
    is_depleted = not sample.is_whole and 2 * len(sample.keys) < len(stream.sample().keys)
    return rest.unsampled() if is_depleted else rest


def _check_not_balanced(history: History) -> None:
    if History.BALANCED in history:
        raise ValueError(
            "class_weight='balanced' would weigh other rows otherwise, which statistics cannot follow. "
            "Fit again; to merge or forget later, give class_weight as a number for each class."
        )


def _check_given_as_fitted(stream: RowStream, gone: RowStream, weight: ClassWeight) -> None:
    _check_not_balanced(stream.history)
    if gone.kind != stream.kind:
        raise ValueError("y changed between class indices and float targets; give it the dtype of the fit.")
    left_out, added = stream.history & ~gone.history, gone.history & ~stream.history
    if History.SAMPLE_WEIGHTS in left_out:
        raise ValueError(
            "The fit had weights, so give forget these rows' sample_weight; 1 if a row had none."
        )
    if History.OFFSETS in left_out:
        raise ValueError("The fit had offsets, so give forget these rows' offset; 0 if a row had none.")
    if History.NO_GROUPS in added:
        raise ValueError("The fit had groups, which decide the folds, so give forget these rows' groups.")
    if History.UNLIKE_CLASS_WEIGHTS in stream.history:
        if weight is None:
            raise ValueError("class_weight differed between batches, so give forget that of these rows.")
    elif weight is not None and not stream.weighs_classes_like(gone.weighing_classes(weight)):
        raise ValueError("class_weight differs from the fit's; leave it out.")


def _take_from(sample: HeldOutSample, gone: Rows, classes: int) -> tuple[HeldOutSample, Rows]:
    """The sample without the rows ``gone``; and those rows, with the bits of the fit if the sample has all.

    Raises:
        ValueError: The sample shows that the head does not hold them.
    """
    given = HeldOutSample.of_all(gone, classes)
    totals = sample.totals - given.totals
    if (totals < -_ROUND_OFF * sample.totals).any():
        raise ValueError(UNSEEN)
    rest = replace(sample, totals=totals.where(totals > _ROUND_OFF * sample.totals, 0))
    if not (len(sample.keys) and len(gone)):
        return rest, gone

    exact = {name: place for place, name in enumerate(sample.names.tolist())}
    near = nearest_rows(*(with_indicators(each.as_rows(), max(2, classes)) for each in (sample, given)))
    names = given.names.tolist()
    found = [exact.get(name, close[0] if close else -1) for name, close in zip(names, near, strict=True)]
    places = given.keys.new_tensor(found)
    left = sample.weights.index_add(0, places[places >= 0], given.weights[places >= 0], alpha=-1)
    if sample.is_whole:
        if -1 in found or (left < -_ROUND_OFF * sample.weights).any():
            raise ValueError(UNSEEN)
        held = sample[places]
        gone = replace(gone, features=held.inputs, keys=held.keys)
    return replace(rest, weights=left)[(left > _ROUND_OFF * sample.weights).nonzero()[:, 0]], gone
