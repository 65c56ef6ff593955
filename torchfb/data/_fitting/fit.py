"""From a table's rows to a model and an honest estimate of its error."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchfb._support.monitor import ProgressBar
from torchfb.data._coding.examples import Examples, known_targets, parse_exposures
from torchfb.data._coding.preprocessor import Preprocessor
from torchfb.data._fitting.copies import FEW_COPIES, copies_grouped, originals
from torchfb.data._fitting.evaluation import Evaluation, guess, positive_class
from torchfb.data._fitting.importance import importance, stand_in_notes
from torchfb.data._fitting.model import TableModel
from torchfb.data._fitting.recipe import ClassWeight, Model, Recipe, Solution
from torchfb.data._fitting.verdict import score_notes
from torchfb.data._partition import Folds, split_folds
from torchfb.data._reading.sources import read_table
from torchfb.data._reading.table import Table, TableError, counted, listing
from torchfb.result import DataWarning

if TYPE_CHECKING:
    from pandas import DataFrame

# More folds train on more of the rows, which matters on small tables and costs time on large ones.
_MOST_ROWS_FOR_TEN_FOLDS = 10_000
_MOST_ROWS_TO_SCORE_ALL = 20_000  # with a learned layer: a fifth of more gives an accuracy to about a point


@dataclass(frozen=True, eq=False)
class TableFit:
    """The outcome of :func:`fit_table`.

    Attributes:
        model: The model, fitted on all rows.
        result: Its solver's result.
        held_out: Predictions for rows that their model was fitted without, and the scores.
        folds: How many folds were held out; None with a test table.
        notes: What was assumed, left out or missing, one sentence each.
        importance: Each column's share in how far the outputs move when it is shuffled, largest first.
    """

    model: TableModel
    result: Solution
    held_out: Evaluation
    folds: int | None
    notes: tuple[str, ...]
    importance: dict[str, float] | None = field(default=None, repr=False)


@torch.inference_mode(False)  # the fitted module must stay trainable
def fit_table(
    examples: Examples,
    model: Model = "elm",
    *,
    class_weight: ClassWeight = None,
    positive: str | None = None,
    folds: int | None = None,
    test: str | Path | Table | DataFrame | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
    **settings: Any,
) -> TableFit:
    """Fit a model on all rows, and score it by cross-validation or on a test table.

    Preprocessing, the choice of strengths and calibration are all repeated inside each fold.

    Args:
        examples: The rows, from :func:`load_examples`. Their ``groups``, or else the copies of a row, stay
            whole in every split. With ``times``, no fold trains on the future.
        model: ``"elm"``, a head with a learned hidden layer; ``"linear"``, one with none; or ``"svm"``.
        class_weight: ``"balanced"``, or a weight for each label; labels left out weigh 1.
        positive: Of two classes, the one that sensitivity is about. By default it is a label such as 1 or
            yes, or else the rarer class.
        folds: By default 5 for a learned layer, of which only one is held out above 20,000 rows. For other
            models it is 10, or 5 above 10,000 rows.
        test: Other rows, with the target, to score on instead of folds: a file, a DataFrame or a
            :class:`Table`.
        seed: For the folds and the hidden layer.
        device: Where to solve.
        **settings: ``C`` for the SVM; ``lam``, ``l2`` and ``loss`` for a head. The elm also takes a size,
            ``hidden_features``, and ``init="scaled"`` or ``"uniform"`` for a random layer. The loss
            is ``"squared"``; for classes ``"log"``; for quantities ``"huber"``, ``"poisson"``,
            ``"negative_binomial"``, ``"gamma"``, ``"tweedie"``, or one of those with its settings, such as
            ``losses.Tweedie(1.7)``. It is ``"poisson"`` by default with an exposure, and ``"log"`` for a
            linear model of classes.
    """
    if not isinstance(examples, Examples):
        raise TypeError(f"Give load_examples(table, target), not a {type(examples).__name__}.")
    if test is not None and folds is not None:
        raise ValueError("The rows of `test` take the place of folds; leave out `folds`.")
    positive = positive_class(examples.y, examples.labels, positive)
    examples, grouping = copies_grouped(examples)
    recipe = Recipe(examples, model, settings, class_weight, seed, device)
    done = _cross_validate(recipe, folds, positive) if test is None else _test(recipe, test, positive)

    fitted, held_out = done.model._with_residuals(done.held_out, examples), done.held_out
    shares = importance(fitted, examples)
    notes = [*examples.notes, *grouping, *recipe.notes]
    if telling := recipe.telling_missingness():
        notes.append(
            f"The missing values in {listing(telling)} are related to the target, so the model sees where "
            "they are."
        )
    notes += [*score_notes(held_out, class_weight is not None), *done.notes]
    notes += stand_in_notes(fitted, examples, shares)
    return replace(done, model=fitted, notes=tuple(notes), importance=shares)


def _cross_validate(recipe: Recipe, folds: int | None, positive: str | None) -> TableFit:
    examples, y, labels = recipe.examples, recipe.examples.y, recipe.examples.labels
    count = 5 if recipe.learns_layer or len(y) > _MOST_ROWS_FOR_TEN_FOLDS else 10
    split = split_folds(y, count if folds is None else folds, recipe.seed, examples.groups, examples.times)
    if folds is None and recipe.learns_layer and len(y) > _MOST_ROWS_TO_SCORE_ALL:
        note = "To save time, only the last of five folds was held out; set `folds` to hold out each in turn."
        split = Folds(split.splits[-1:], (*split.notes, note) if examples.times is None else (note,))
    predictions, guesses = torch.empty_like(y), torch.empty_like(y)
    probabilities = None if labels is None else y.new_empty(len(y), len(labels), dtype=torch.float32)
    with ProgressBar("cross-validating", len(split.splits) + 1) as bar:
        for done, (train, held_out) in enumerate(split.splits, 1):
            guesses[held_out] = _guesses(examples, train, _exposures(examples, held_out))
            predictions[held_out], chances = _predict(recipe, train, held_out)
            if probabilities is not None and chances is not None:
                probabilities[held_out] = chances
            bar.update(done)
        fitted, result = recipe.fit()
    scored = torch.cat([held_out for _, held_out in split.splits]).sort().values
    probabilities, rows = (None if part is None else part[scored] for part in (probabilities, examples.rows))
    groups = recipe.groups(scored)
    evaluation = Evaluation(
        y[scored], predictions[scored], probabilities, guesses[scored], labels, positive, rows, groups
    )
    return TableFit(fitted, result, evaluation, len(split.splits), split.notes)


def _exposures(examples: Examples, rows: Tensor) -> Tensor | None:
    return None if examples.exposures is None else examples.exposures[rows]


def _guesses(examples: Examples, train: Tensor | slice, exposures: Tensor | None) -> Tensor:
    """What a model with no inputs predicts. With ``exposures``, that is the mean rate times them."""
    if examples.exposures is None or exposures is None:
        return guess(examples.y[train])
    return examples.y[train].sum() / examples.exposures[train].sum() * exposures


def _predict(recipe: Recipe, train: Tensor, held_out: Tensor) -> tuple[Tensor, Tensor | None]:
    """One fold's predictions and probabilities. Training rows with a single target can only predict it."""
    y, labels = recipe.examples.y[train], recipe.examples.labels
    if (y == y[0]).all() and recipe.examples.exposure is None:
        return y[0], None if labels is None else one_hot(y[0], len(labels)).float()
    return recipe.fit(train)[0]._outputs(recipe.examples, held_out)


def _test(recipe: Recipe, test: str | Path | Table | DataFrame, positive: str | None) -> TableFit:
    examples, plain = recipe.examples, Preprocessor.fit(recipe.examples)
    try:  # before the fit, which may be long
        table = test if isinstance(test, Table) else read_table(test, [*examples.columns, examples.target])
        kept, y, notes = known_targets(table, examples)
        x, exposures = plain.transform(table, kept), None
        if examples.exposure is not None:
            table = plain._in_units(table, [examples.exposure])
            exposures = parse_exposures(table, examples.exposure, kept.numpy(), recipe.exposure_decimal)[0]
    except TableError as error:
        raise TableError(f"In the test table: {error}") from None
    both = torch.column_stack(
        [torch.cat([plain.transform(examples), x]), torch.cat([examples.y, y]).double()]
    )
    copies = int((originals(both.numpy())[len(examples) :] < len(examples)).sum())
    if copies >= FEW_COPIES * len(y):
        notes.append(f"It repeats {counted(copies, 'training row')}, which flatters the scores.")
    fitted, result = recipe.fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # given above
        predictions, probabilities = fitted._outputs(table, kept)
    guesses, rows = (
        _guesses(examples, slice(None), exposures).expand_as(y),
        torch.from_numpy(table.rows)[kept],
    )
    evaluation = Evaluation(y, predictions, probabilities, guesses, examples.labels, positive, rows)
    return TableFit(
        fitted,
        result,
        evaluation,
        None,
        tuple(f"In the test table: {note}" for note in (*table.notes, *notes)),
    )
