"""What a solver must keep in order to go on later. The names are part of the checkpoint format."""

from dataclasses import dataclass
from typing import Any, Literal

from .basis import OrthonormalBasis


@dataclass(frozen=True)
class Slot:
    """An attribute. With a `space` it is distributed: a growing `Vectors`, or an array."""

    owner: Any
    attribute: str
    space: Literal["unknowns", "observations"] | None = None

    def get(self) -> Any:
        return getattr(self.owner, self.attribute)

    def set(self, value: Any) -> None:
        setattr(self.owner, self.attribute, value)


State = dict[str, Slot]


def basis_state(name: str, basis: OrthonormalBasis, space: Any) -> State:
    state = {name: Slot(basis, "vectors", space)}
    if basis.images is not basis.vectors:
        state[f"{name} images"] = Slot(basis, "images", space)
    return state
