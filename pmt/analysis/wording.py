"""An `Answer` in plain words."""

import pandas as pd

from pmt.analysis.answer import MATTERS, PERHAPS, UNKNOWN, Answer
from pmt.publishing.numbers import significant
from pmt.robust_count import OUTLYING_RESPONSE
from pmt.tabular.dataset import Dataset, listing

_MOST_NAMED, _MOST_LINES = 8, 15
_CHANGES = {
    "reversed": "reverses the effect of",
    "hidden": "misses the effect of",
    "spurious": "finds an effect that rests on them, for",
    "resized": "gives a clearly different ratio for",
}
_OPTIONS = {
    "mt": "MT",
    "ml": "ML",
    "rql": "RQL",
    "nb": "NB",
    "slopes": "number of slopes",
    "lower": "lower bound",
    "upper": "upper bound",
    "converged": "converged splits",
}


def in_words(key: str) -> str:
    """Spell out the key of an estimator or of its quantity, such as `mt_lasso_lower`."""
    return " ".join(_OPTIONS.get(part, part) for part in key.split("_"))


def interval(ratio: float, lower: float, upper: float) -> str:
    """Show a ratio and its interval, with enough digits to tell them apart."""
    if pd.isna(ratio):
        return "n/a"
    digits = next(
        (d for d in (3, 4, 5) if len({significant(v, d) for v in (lower, ratio, upper)}) == 3), 6
    )
    ratio_text, *ends = (
        f"{v:#.{digits}g}" if 0.001 < v < 100 else significant(v, digits)
        for v in (ratio, lower, upper)
    )
    return f"{ratio_text} ({' to '.join(ends)})"


def _effects(rows: pd.DataFrame) -> str:
    texts = [
        f"{row.term}, {interval(row.rate_ratio, row.lower, row.upper)} {row.contrast}"
        for row in rows.itertuples()
    ]
    more = f"; and {len(texts) - _MOST_NAMED} more" * (len(texts) > _MOST_NAMED)
    return "; ".join(texts[:_MOST_NAMED]) + more


def _what_matters(data: Dataset, answer: Answer) -> list[str]:
    ratios, what = answer.ratios, data.response + f" per {data.exposure}" * bool(data.exposure)
    clear, perhaps, unknown = (ratios[ratios["verdict"] == v] for v in (MATTERS, PERHAPS, UNKNOWN))
    lines = [f"No variable clearly matters for {what}."]
    if len(clear):
        lines = [f"What matters for {what}, as rate ratios with 95% intervals: {_effects(clear)}."]
    if len(perhaps):
        lines += [
            f"Perhaps too, though among {data.X.shape[1]} terms it could be chance: "
            f"{_effects(perhaps)}."
        ]
    if len(unknown):
        lines += [f"The table cannot tell the effect of {listing(unknown['term'], _MOST_NAMED)}."]
    if len(clear) or len(perhaps):
        lines += [
            "A ratio of 1.2 means counts that are 20% higher, when the other variables are equal."
        ]
    if answer.is_selected:
        lines += [
            f"With {data.X.shape[1]} terms for {len(data.y)} rows, the terms were selected first. "
            "The intervals do not allow for that, and so are too narrow."
        ]
    return lines


def _dispersion(data: Dataset, answer: Answer) -> str:
    size = getattr(answer.family, "size", None)
    if answer.extra_zeros:
        others = f"a negative binomial of size {significant(size, 2)}" if size else "Poisson counts"
        return (
            f"There are more zeros than counts usually have: about {answer.extra_zeros:.0%} of the "
            f"rows are extra zeros, and the others vary as {others}. The ratios are of the overall "
            "mean, with those zeros in it."
        )
    if size is None:
        return "The counts are not overdispersed: they vary as Poisson counts do."
    mean = float(data.y[~data.X.index.isin(answer.set_aside["line"])].mean())
    return (
        f"The counts are overdispersed: at their mean of {significant(mean)}, the variance is "
        f"{significant(1 + mean / size, 2)} times Poisson's. The fit allows for that, as a "
        f"negative binomial of size {significant(size, 2)}."
    )


def _rows(data: Dataset, answer: Answer) -> list[str]:
    if (rows := answer.set_aside).empty:
        return ["Every row belongs: none was set aside, so none changes a conclusion."]
    is_one = len(rows) == 1
    text = (
        f"{len(rows):,} of the {len(data.y):,} rows {'does' if is_one else 'do'} not belong, and "
    )
    text += "was set aside." if is_one else "were set aside."
    responses = rows[rows["reason"] == OUTLYING_RESPONSE]
    groups = {
        "A count far above what the other rows predict": responses.query("count > expected"),
        "A count far below what the other rows predict": responses.query("count <= expected"),
    }
    for column, clump in rows.drop(responses.index).groupby("column"):
        groups[f"Far out along {column}, and at odds with the trend of the other rows"] = clump
    for why, own in groups.items():
        if len(own):
            text += f" {why}: line{'s' * (len(own) > 1)} {listing(own['line'], _MOST_LINES)}."
    terms = answer.ratios.groupby("change")["term"]
    changes = [f"{_CHANGES[kind]} {listing(names, _MOST_NAMED)}" for kind, names in terms if kind]
    rival = "ordinary negative binomial maximum likelihood, which keeps them,"
    if changes:
        return [text, f"Those rows change the conclusions: {rival} {'; and '.join(changes)}."]
    return [text, f"Those rows change no conclusion: {rival} finds the same effects."]


def paragraphs(data: Dataset, answer: Answer) -> list[str]:
    """Return the answer."""
    return [*_what_matters(data, answer), _dispersion(data, answer), *_rows(data, answer)]
