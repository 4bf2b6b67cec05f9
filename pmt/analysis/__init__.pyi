from .answer import Answer as Answer
from .api import analyse as analyse
