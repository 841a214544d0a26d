from .sweeping import sweep as sweep
from .tuning import Tuning as Tuning
from .tuning import tune as tune
