import numpy as np
import pytest

from ledger.metrology.composition import (
    COMPONENT_TABLE,
    COMPONENTS,
    MOLAR_MASSES_KG_KMOL,
    by_component,
    component_index,
    composition_contributions,
    composition_limits,
    fold,
    molar_mass_kg_kmol,
    normalise,
)
from tests.ledger.metrology.vectors import (
    broken,
    floats,
)


def test_molar_masses_follow_from_the_atoms():  # IUPAC 2007
    weights = {"C": 12.0107, "H": 1.00794, "N": 14.0067, "O": 15.9994, "S": 32.065}
    from_atoms = sum(weight * COMPONENT_TABLE[f"n{atom}"] for atom, weight in weights.items())
    compounds = [each not in ("helium", "argon") for each in COMPONENTS]
    assert MOLAR_MASSES_KG_KMOL[compounds] == pytest.approx(from_atoms[compounds], abs=1e-9)


def test_an_analysis_must_add_up_until_it_is_normalised():
    amounts = by_component({"methane": floats(95, 1.1, np.nan, 0), "ethane": floats(5, -0.1, 0, 0)})
    assert all(broken(composition_limits(amounts), row) for row in range(4))
    assert [bool(broken(composition_limits(normalise(amounts)), row)) for row in range(4)] == [
        False,
        True,
        True,
        True,
    ]


def test_folding_a_trace():
    folded = fold(by_component({"methane": 0.5, "nitrogen": 0.25, "oxygen": 0.25}), {"oxygen": "nitrogen"})
    assert (folded == by_component({"methane": 0.5, "nitrogen": 0.5})).all()


def test_contributions_pass_through_normalisation():
    # Adding a little of one component moves the molar mass towards that component's own.
    parts = composition_contributions(
        molar_mass_kg_kmol, by_component({"methane": 0.5, "ethane": 0.5}), np.full(len(COMPONENTS), 0.001)
    )
    assert parts == pytest.approx(by_component({"methane": -0.00701329, "ethane": 0.00701329}))


def test_an_unknown_component_lists_the_known():
    with pytest.raises(ValueError, match="n_butane"):
        component_index("butane")
