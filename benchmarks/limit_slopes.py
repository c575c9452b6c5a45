"""The slopes of goals on parts and of metrics of a history, beside differences on a fine grid."""

import jax
import numpy as np
from cases import table
from reference_designs import limits_and_metrics, slopes_and_differences

jax.config.update("jax_enable_x64", True)
rows = []
for name in limits_and_metrics():
    slopes, differences, sizes = slopes_and_differences(name)
    errors, own = np.abs(slopes - differences) / sizes, np.abs(slopes / differences - 1)
    rows.append([name, errors.size, f"{errors.max():.2%}", f"{own.max():.2%}", np.sum(own > 0.02)])
print(table(["case", "slopes", "worst", "worst, of itself", "over 2 % of itself"], rows))
