from . import schemes as schemes
from .catalog import load as load
from .engine import simulate as simulate
from .engine import solve as solve
from .errors import JaxepiWarning as JaxepiWarning
from .errors import ModelError as ModelError
from .model import Model as Model
from .results import Result as Result
from .results import open_result as open_result

__version__: str
