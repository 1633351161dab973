"""What a row of the table is made of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from lab import Backend, Lab
from servers import Contender
from traffic import Figures

Turn = Callable[[Lab], Figures]


@dataclass(frozen=True)
class Ratio:
    """`figure` of `subject`, over `peer_figure` (by default the same figure) of `peer`."""

    figure: str
    peer: str
    at_least: float | None = None
    at_most: float | None = None
    subject: str = "aofmirror"
    peer_figure: str | None = None


@dataclass(frozen=True)
class Row:
    title: str
    contenders: dict[str, Turn]
    ratios: list[Ratio]
    backend: Backend = field(default_factory=Backend)


def each(
    measure: Callable[..., Figures], contenders: dict[str, Contender]
) -> dict[str, Turn]:
    return {
        name: partial(measure, contender=value) for name, value in contenders.items()
    }
