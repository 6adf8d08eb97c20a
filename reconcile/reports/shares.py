"""One mass as a per cent of another, with an uncertainty that allows for the errors that they share.

An error that scales a part and its whole alike, such as that of a common prover, leaves the share as it is.
"""

import numpy as np
from scipy import sparse

from ledger.metrology.arrays import Floats, Ints
from ledger.uncertainty.contributions import Errors

# Less than half a gram, or half a litre, is what rounding leaves of nothing.
_NOTHING = 5e-4


def per_cent(part: Floats, whole: Floats) -> Floats:
    """Return each part in per cent of its whole; NaN where the whole is not positive."""
    return 100 * part / np.where(whole > _NOTHING, whole, np.nan)


def shares_pct(masses_kg: Floats, errors: Errors, parts: Ints, wholes: Ints) -> tuple[Floats, Floats]:
    """Return figure `parts[n]` in per cent of figure `wholes[n]`, and its standard uncertainty in percentage points.

    `masses_kg` and `errors` have a row for each figure. To first order, the share s = p / w errs by
    (dp - s dw) / w.
    """
    pct = per_cent(masses_kg[parts], masses_kg[wholes])
    pick = sparse.eye_array(len(masses_kg), format="csr")
    u_kg = errors.combined(pick[parts] - sparse.diags_array(np.nan_to_num(pct / 100)) @ pick[wholes]).u_kg
    return pct, np.where(np.isnan(pct), np.nan, per_cent(u_kg, masses_kg[wholes]))


def stacked_errors(first: Errors, *others: Errors) -> Errors:
    """Return the rows of all, one under another. They must come from one projection, and so share their columns.

    Only the first need have the columns that a balance adds to those of its quantities.
    """
    matrices = [
        sparse.csr_array((each.data, each.indices, each.indptr), (each.shape[0], first.matrix.shape[1]))
        for each in (errors.matrix for errors in (first, *others))
    ]
    return first.with_matrix(sparse.vstack(matrices, format="csr"))
