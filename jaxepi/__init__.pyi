from . import schemes as schemes
from .analysis import eigenvalues as eigenvalues
from .analysis import equilibrium as equilibrium
from .analysis import growth_rate as growth_rate
from .analysis import largest_stable_step as largest_stable_step
from .analysis import mean_square_radius as mean_square_radius
from .analysis import mean_square_stability as mean_square_stability
from .analysis import r0 as r0
from .analysis import r0_gradient as r0_gradient
from .analysis import spectral_radius as spectral_radius
from .engine import simulate as simulate
from .engine import solve as solve
from .errors import JaxepiWarning as JaxepiWarning
from .errors import ModelError as ModelError
from .formats.catalog import load as load
from .model import Model as Model
from .results import Result as Result
from .results import open_result as open_result
from .studies.comparison import compare as compare
from .studies.fuzzy import Trapezoidal as Trapezoidal
from .studies.fuzzy import Triangular as Triangular
from .studies.fuzzy import fuzzy as fuzzy
from .studies.sensitivity import elasticities as elasticities
from .studies.sensitivity import plot_sensitivity as plot_sensitivity
from .studies.sensitivity import prcc as prcc
from .studies.sensitivity import sobol as sobol

__version__: str
