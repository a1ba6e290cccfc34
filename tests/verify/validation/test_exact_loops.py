"""The exact loop model as a reference."""

from fktheory import verify
from tests.oracles.plain_lattice import enumerate_loop_model


def test_loop_data_are_compared_with_exact_values():
    values, torus = (
        enumerate_loop_model(4, 3, 1, 3, False),
        verify.Lattice(4, 3, twist=1, kind="triangular"),
    )

    def validate_shifted(shift):
        data = {
            "trivial+cross": (values["trivial+cross"] + shift, 1e-6),
            "1,0": (values["1,0"], 1e-6),
        }
        return verify.validate(data, Q=3, lattice=torus, model="loop")

    assert validate_shifted(1e-6).verdict == "consistent"
    assert "exact values of the loop model" in str(validate_shifted(0))
    assert validate_shifted(1e-5).verdict == "inconsistent"
