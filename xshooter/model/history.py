"""What was done to an object, and what it was made from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, overload

from xshooter.fields import documented, stored
from xshooter.instrument.frame import Frame
from xshooter.model.plotted import Plotted
from xshooter.version import __version__


@dataclass(frozen=True, kw_only=True)
class Step:
    """One step of a reduction. Its values are plain JSON.

    Attributes
    ----------
    name
        such as "sky" or "extraction"
    settings
        the choices that it ran with
    inputs
        raw frames, as 'name crc32:...', and the ids of products
    figures
        what it measured, by name; each is a finite number
    fallbacks
        what was lacking or odd, and what was done about it
    version
        the release of this package that took the step
    """

    name: str
    settings: Mapping[str, Any]
    inputs: tuple[str, ...]
    figures: Mapping[str, float]
    fallbacks: tuple[str, ...]
    version: str = __version__

    def __str__(self) -> str:
        values = [f"{key}={value}" for key, value in self.settings.items()]
        values += [f"{key}={value:.4g}" for key, value in self.figures.items()]
        return "\n".join([f"{self.name}: {', '.join(values)}".rstrip(": "), *(f"  ! {n}" for n in self.fallbacks)])


@dataclass(frozen=True, repr=False)
class History(Sequence[Step]):
    """The steps that made an object. Print it to read them, or index it like a list.

    Attributes
    ----------
    steps
        oldest first
    """

    steps: tuple[Step, ...] = ()

    @overload
    def __getitem__(self, index: int) -> Step: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[Step, ...]: ...
    def __getitem__(self, index: int | slice) -> Step | tuple[Step, ...]:
        return self.steps[index]

    def __iter__(self) -> Iterator[Step]:
        return iter(self.steps)

    def __len__(self) -> int:
        return len(self.steps)

    def __repr__(self) -> str:
        return "\n".join(map(str, self.steps)) or "<empty History>"

    def then(
        self,
        name: str,
        *,
        settings: Mapping[str, Any] | None = None,
        inputs: Sequence[str] = (),
        fallbacks: Sequence[str] = (),
        **figures: Any,
    ) -> "History":
        """A new history: this one and one more step.

        Parameters
        ----------
        name
            The step's name.
        settings
            The choices that it ran with, as plain JSON values.
        inputs
            The raw frames and the ids of the products that it read.
        fallbacks
            A sentence for each thing that was lacking or odd.
        **figures
            What it measured, as numbers. None, NaN and infinite values are left out.
        """
        known = {key: float(value) for key, value in figures.items() if value is not None and abs(value) < float("inf")}
        step = Step(
            name=name, settings=dict(settings or {}), inputs=tuple(inputs), figures=known, fallbacks=tuple(fallbacks)
        )
        return History((*self.steps, step))

    @property
    def figures(self) -> dict[str, float]:
        """The latest value of every quality figure, by name."""
        return {key: value for step in self.steps for key, value in step.figures.items()}

    @property
    def fallbacks(self) -> tuple[str, ...]:
        """Each warning of the steps, once: what was lacking or odd, and what was done about it."""
        return tuple(dict.fromkeys(note for step in self.steps for note in step.fallbacks))


@documented
@dataclass(frozen=True, kw_only=True)
class Origin:
    """What identifies a product in the archive."""

    id: str = stored("hash of the inputs, the settings and the algorithm version")
    kind: str = stored("bias, badpixels, wavelength, flat, illumination, afc, exposure, spectrum and so on")
    arm: str = stored("UVB, VIS or UVB+VIS")
    night: str = stored("the date on which the night began")
    frames: tuple[Frame, ...] = stored("its own raw frames, in order of time; never empty")
    other_frames: tuple[Frame, ...] = stored("raw frames that it also read: AFC, the other nod position", default=())
    excluded: tuple[Frame, ...] = stored("raw frames that the setting `exclude` kept out of it", default=())
    parents: tuple[str, ...] = stored("ids of the products it was made from", default=())
    settings: str = stored("the settings that shaped it, as JSON", default="{}")
    source: str = stored("'xshooter', or the ESO pipeline that made it", default="xshooter")
    trial: bool = stored("science with other settings than the defaults, which trends pass over", default=False)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Product(Plotted):
    """Something that the archive can keep in a file of its own."""

    history: History = stored("the steps that made it", default=History())
    origin: Origin | None = stored("its place in the archive; None for one made by hand", default=None)


def ids_of(*products: Product | None) -> list[str]:
    """Of those that are in an archive, for a step's inputs."""
    return [product.origin.id for product in products if product is not None and product.origin is not None]
