"""Box plots of the replications of one stored output."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure as Canvas

from pmt.reporting import drawing
from pmt.simulation.report.panels import layout, x_axis
from pmt.simulation.report.plot import Plot

_WIDTH = 0.8  # of all the boxes at one level


def box_plot(plot: Plot) -> Canvas:
    """Draw Tukey's boxes side by side, for the estimators at each level of one factor."""
    view, x, canvas, panels, share_x = layout(plot, keeps_clean_cells=True)
    places, looks = {text: i for i, text in enumerate(view.of(x))}, plot.looks
    count = 1 if x == "estimator" else len(looks)
    for ax, part in panels:
        siblings = ax.get_shared_y_axes().get_siblings(ax)
        shown = pd.concat(each.rows for other, each in panels if other in siblings)
        ends = np.concatenate([shown["low"], shown["high"], *shown["fliers"]])
        plot.scale(ax, "y", pd.Series(ends))
        for index, row in part.rows.iterrows():
            name = part.levels.loc[index, "estimator"]
            look, rank = looks[name], list(looks).index(name) % count
            place = places[part.levels.loc[index, x]] + _WIDTH * ((rank + 0.5) / count - 0.5)
            line = {"color": look.colour, "linewidth": 0.8}
            box = {"med": row[plot.measure], "whislo": row["low"], "whishi": row["high"]}
            ax.bxp(
                [box | {name: row[name] for name in ("q1", "q3", "fliers")}],
                [place],
                widths=0.8 * _WIDTH / count,
                showcaps=False,
                manage_ticks=False,
                boxprops=line | {"linestyle": look.dashes},
                whiskerprops=line,
                medianprops=line | {"marker": ""},
                flierprops={"marker": ".", "markersize": 1.5, "markeredgecolor": look.colour},
            )
            ax.plot(place, row[plot.measure], **look.point)
        ax.set(xlabel=view.name(x) if x not in ("estimator", "setting") else "", ylabel=plot.noun)
        ax.grid(False, axis="x")
        x_axis(ax, view, x, None)
    drawing.label_outer([ax for ax, _ in panels], share_x=share_x)
    return plot.finish(canvas, with_legend=x != "estimator")
