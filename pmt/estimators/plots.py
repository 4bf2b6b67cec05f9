"""Diagnostic plots. Each draws on `ax`, or on a new figure, and returns the axes."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from pmt.arguments import whole_number
from pmt.arrays import Mask
from pmt.estimators.averaged_model import AveragedModel
from pmt.estimators.model import GeneralizedLinearModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED = 8  # curves in the legend; the rest are grey
_LARGE_RESIDUAL = 50  # beyond this, a linear axis would flatten the regular rows
_BLUE, _RED = "#0072B2", "#D55E00"


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot  # slow to import, and most fits draw nothing

    return pyplot.subplots(layout="constrained")[1]


def _path_axes(model: GeneralizedLinearModel, ax: "Axes | None", label: str) -> tuple["Axes", Mask]:
    check_is_fitted(model)
    shown = model.path_.alphas > 0
    if shown.sum() < 2:
        raise ValueError("The model has no path to plot. Fit it with a penalty and alpha=None.")
    ax = _axes(ax)
    if model.alpha_ > 0:
        ax.axvline(model.alpha_, color="0.3", linestyle="--", linewidth=1, label="chosen")
    is_averaged = hasattr(model, "inclusion_")
    what = "probability that a variable needs" if is_averaged else "penalty strength"
    ax.set(xscale="log", xlabel=f"{what} (alpha)", ylabel=label)
    ax.xaxis.set_inverted(True)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    if (alphas := model.path_.alphas[shown])[0] < 100 * alphas[-1]:
        ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5))  # type: ignore[call-arg]
    return ax, shown


def plot_path(model: GeneralizedLinearModel, ax: "Axes | None" = None) -> "Axes":
    """Plot the coefficients against the strength, naming the first columns to enter."""
    ax, shown = _path_axes(model, ax, "coefficient")
    alphas, coefs = model.path_.alphas[shown], model.path_.coefs[shown]
    order = np.lexsort((-np.abs(coefs[-1]), (coefs != 0).argmax(axis=0)))
    order = order[np.count_nonzero(coefs, axis=0)[order] > 0]
    ax.plot(alphas, coefs[:, order[_NAMED:]], color="0.8", linewidth=0.7)
    named = ax.plot(alphas, coefs[:, order[:_NAMED]]) if len(order) else []
    chosen = ax.get_legend_handles_labels()
    legend = ax.legend(
        [*chosen[0], *named],
        [*chosen[1], *model.term_names_[order[:_NAMED]]],
        fontsize="small",
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return ax


def plot_criterion(model: GeneralizedLinearModel, ax: "Axes | None" = None) -> "Axes":
    """Plot the information criterion, or the held-out loss with its standard error."""
    name = model.get_params().get("criterion", "cv")
    label = "held-out loss" if name.startswith("cv") else name.upper()
    is_averaged = hasattr(model, "inclusion_")
    ax, shown = _path_axes(model, ax, "distance from the posterior mean" if is_averaged else label)
    path = model.path_
    error = None if path.criterion_se is None else path.criterion_se[shown]
    ax.errorbar(path.alphas[shown], path.criterion[shown], error, fmt="o-", ms=3, color=_BLUE)
    ax.legend(fontsize="small")
    return ax


def plot_inclusion(
    model: AveragedModel, ax: "Axes | None" = None, *, fdr: float = 0.1, most: int = 20
) -> "Axes":
    """Plot the `most` probable variables, marking the discoveries at this false discovery rate."""
    claimed, inclusion = model.discoveries(fdr), model._variable_inclusion()
    shown, ax = inclusion.iloc[: whole_number("most", most, least=1)], _axes(ax)
    is_claimed, places = shown.index.isin(claimed), np.arange(len(shown))
    label = f"discoveries at a false discovery rate of {fdr:g} ({len(claimed)})"
    for which, colour, text in ((is_claimed, _BLUE, label), (~is_claimed, "0.7", "others")):
        if which.any():
            ax.barh(places[which], shown[which], color=colour, label=text)
    ax.set_yticks(places, shown.index, parse_math=False)
    ax.set(xlim=(0, 1), ylim=(len(shown) - 0.4, -0.6), xlabel="probability of mattering")
    if len(shown) < len(inclusion):
        ax.set_ylabel(f"the {len(shown)} most probable of {len(inclusion):,} variables")
    ax.legend(fontsize="small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax


def plot_residuals(
    model: GeneralizedLinearModel,
    X: ArrayLike,
    y: ArrayLike,
    offset: ArrayLike | None = None,
    ax: "Axes | None" = None,
    *,
    trials: ArrayLike | None = None,
) -> "Axes":
    """Plot deviance residuals by row, with the bootstrap bounds and the outliers marked."""
    residuals = model.deviance_residuals(X, y, offset, trials=trials)
    offset = 0.0 if offset is None else offset  # one warning is enough
    flagged = model.outliers(X, y, offset, trials=trials)
    ax, rows = _axes(ax), np.arange(len(residuals))
    ax.scatter(rows[~flagged], residuals[~flagged], s=8, color=_BLUE, label="other rows")
    label = f"outliers ({flagged.sum()})"
    ax.scatter(rows[flagged], residuals[flagged], s=18, marker="x", color=_RED, label=label)
    for bound in model.outlier_bounds(X, offset, trials=trials):
        ax.axhline(bound, color="0.3", linestyle="--", linewidth=1)
    if np.abs(residuals).max() > _LARGE_RESIDUAL:
        ax.set_yscale("symlog", linthresh=10, subs=range(2, 10))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set_ylim(top=2 * max(residuals.max(), 5))
    ax.set(xlabel="row", ylabel="deviance residual")
    ax.legend(fontsize="small")
    return ax
