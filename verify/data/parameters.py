"""The parameters at which a dataset was measured."""

from typing import NamedTuple

from fktheory.boundaries import Boundary
from fktheory.exact_numbers import ExactNumber
from fktheory.parameters import Branch

from ..models.lattice import Lattice, build_lattice_columns
from ..models.model import Model, ModelName
from ..models.temperature import Convention, Temperature


class SimulationParameters(NamedTuple):
    """A point in parameter space, as far as it is stated. With no `name`, `lattice` is a size."""

    Q: ExactNumber | None
    tau: ExactNumber | None
    lattice: Lattice | None
    # Set if the data are stated to be of this built-in model, on exactly this lattice.
    name: ModelName | None
    # None at the critical point.
    p: ExactNumber | None
    branch: Branch = "critical"
    # The user's label for a model that has no `name`.
    label: str | None = None
    # Set if p was stated as T or K, whether critical or not.
    temperature: Temperature | None = None
    # The name and value of each column that partitions the rows into datasets.
    group: tuple[tuple[str, str], ...] = ()
    boundary: Boundary = "torus"
    # The energy convention, if it is stated with no T or K.
    convention: Convention | None = None
    # Of the space. Unless it is 2, there is no τ, and no universal value applies.
    dimension: int = 2

    @classmethod
    def from_model(cls, model: Model) -> SimulationParameters:
        """Return the parameters of `model`, without its τ."""
        lattice = model.lattice
        fields = model.Q, None, lattice, model.name, model.p, model.branch, None, model.temperature
        return cls(*fields, (), lattice.boundary, model.convention, lattice.dimension)

    @property
    def site_count(self) -> int | None:
        """The number N of sites, or None if the size is unknown."""
        if self.lattice is None:
            return None
        depth = self.lattice.width ** (self.dimension - self.lattice.dimension)
        return int(self.lattice.sites * depth)

    @property
    def model(self) -> Model | None:
        """The model, or None if its name, the lattice or Q is unknown."""
        if self.name is None or self.lattice is None or self.Q is None:
            return None
        options = self.name, self.branch, self.temperature, self.convention
        return Model(self.lattice, self.Q, self.p, *options)

    @property
    def is_loop_model(self) -> bool:
        return "loop" in (self.name, self.label)

    @property
    def p_key(self) -> tuple[float | None, float | None]:
        """A key that is equal for equal p. As a double, p is 1 at all very low temperatures."""
        p = None if self.p is None else float(self.p)
        is_cold = p is not None and p > 1 - 1e-6
        return p, self.temperature.coupling if self.temperature and is_cold else None

    @property
    def key(self) -> tuple[object, ...]:
        """A key that is equal for points that differ only in the spelling of their numbers."""
        fields = self._replace(p=None, temperature=None, convention=None)
        return *(complex(x) if isinstance(x, ExactNumber) else x for x in fields), self.p_key

    @property
    def bond_probability(self) -> float | None:
        """The stated p, or else the critical p of the model, if that is known."""
        if self.p is not None:
            return float(self.p)
        critical = self.model and self.model.p_text
        return float(critical) if critical else None

    def to_columns(self) -> dict[str, object]:
        """Return the stated parameters as the leading columns of an output row."""
        row: dict[str, object] = {"Q": self.Q and self.Q.text, "tau": self.tau and self.tau.text}
        if self.lattice is not None:
            row |= build_lattice_columns(self.lattice)
            if self.name is None:
                del row["lattice"]
        if self.dimension != 2 and self.name is None:
            row["dimension"] = self.dimension
        if self.name not in (None, "fk"):
            row["model"] = self.name
        if self.p is not None:
            row["p"] = self.p.text if self.temperature is None else repr(float(self.p))
        if self.temperature is not None:
            row[self.temperature.name] = self.temperature.value.text
            row["convention"] = self.temperature.convention
        if self.branch != "critical":
            row["branch"] = self.branch
        if self.boundary != "torus":
            row["boundary"] = self.boundary
        if self.group:
            row["group"] = ", ".join(map(" = ".join, self.group))
        return {name: value for name, value in row.items() if value is not None}

    def __str__(self) -> str:
        parts = [f"{name} = {value}" for name, value in (("Q", self.Q), ("tau", self.tau)) if value]
        if self.lattice is not None:
            shape = str(self.lattice)
            parts.append(shape if self.name else "size " + shape.rpartition("lattice ")[2])
        if self.dimension != 2 and self.name is None:
            parts.append(f"dimension {self.dimension}")
        if self.boundary != "torus" and not (self.lattice and self.name):
            parts.append(self.boundary)
        if self.name not in (None, "fk"):
            parts.append(f"{self.name} model")
        if self.temperature:
            parts.append(str(self.temperature))
        if self.p is not None and not (self.temperature and self.temperature.unit != 1):
            parts.append(f"p = {float(self.p):.7g}" if self.temperature else f"p = {self.p}")
        if self.branch != "critical":
            parts.append("tricritical")
        return ", ".join([*parts, *map(" = ".join, self.group)]) or "the data"
