"""What an analyst should be told about held-out scores."""

from __future__ import annotations

import torch
from torch.nn.functional import one_hot

from torchfb.data._fitting.evaluation import Evaluation
from torchfb.data._reading.table import listing

_PERFECT_R2 = 0.9999  # measurements seldom have so little noise
_RANKS_WELL = 0.6  # an AUC at which moving the threshold would find more of a class


def score_notes(held_out: Evaluation, weighted: bool) -> list[str]:
    """Notes on scores that are too good, or no good. ``weighted`` says whether the classes had weights."""
    scores, baseline, notes = held_out.scores, held_out.baseline, []
    main = "r2" if held_out.labels is None else "balanced_accuracy" if weighted else "accuracy"
    if scores[main] >= (_PERFECT_R2 if held_out.labels is None else 1):
        notes.append(
            "The held-out score is perfect. If a column gives the target away, and will not be known when "
            "you predict, name it in `drop`."
        )
    elif scores[main] <= baseline[main]:
        guess = "the mean" if held_out.labels is None else "the commonest class"
        notes.append(f"The predictions are no better than always guessing {guess}.")
    if not _beats_guessing(held_out):
        notes.append(
            "The model is not clearly better than guessing, so the columns that matter may be noise."
        )
    if held_out.labels is None:
        return notes
    remedy = "." if weighted else "; set `class_weight` to balanced to find more, with more false alarms."
    if unsaid := sorted(set(held_out.y.tolist()) - set(held_out.predictions.tolist())):
        notes.append(f"No row was predicted to be {listing(held_out.labels[i] for i in unsaid)}{remedy}")
    elif not weighted and scores.get("sensitivity", 1) < 0.5 and scores["auc"] > _RANKS_WELL:
        notes.append(f"Most rows of {held_out.positive!r} are missed{remedy}")
    return notes


def _beats_guessing(held_out: Evaluation) -> bool:
    """Whether its squared errors, of probabilities for classes, are lower by two standard errors."""
    if held_out.labels is None:
        y, said, guessed = (x[:, None] for x in (held_out.y, held_out.predictions, held_out.guesses))
    else:
        y, said = (one_hot(x, len(held_out.labels)).double() for x in (held_out.y, held_out.predictions))
        said, guessed = said if held_out.probabilities is None else held_out.probabilities, y.mean(0)
    gains = ((y - guessed).square() - (y - said).square()).sum(1).double()
    groups = torch.arange(len(y), device="cpu") if held_out.groups is None else held_out.groups
    deviations = groups.unique(return_inverse=True)[1].bincount(gains - gains.mean())
    return bool(gains.sum() > 2 * deviations.norm())
