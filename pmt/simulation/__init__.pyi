from .define.contracts import Fit as Fit
from .external import Results as Results, summarise as summarise
from .r_function import RFunction as RFunction
from .regression.data import RegressionData as RegressionData
from .regression.designs import PoissonDesign as PoissonDesign
from .regression.measures import prediction_error as prediction_error
from .regression.table_design import TableDesign as TableDesign
from .replays import Replay as Replay, replay as replay
from .study import Study as Study
