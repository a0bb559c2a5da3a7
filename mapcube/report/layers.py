"""What a map can show, and in which classes and colours. The report and the plots share these."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mapcube.messages import Message, joined
from mapcube.messages.message import formatted
from mapcube.quantities.variables import CREDIBLE, STABLE_INCIDENCE
from mapcube.report.vocabulary import MONTHS

Figures = Mapping[str, np.ndarray]  # each is (years, pixels or units); seasons have one year

NONE, NOT_MODELLED = 254, 255  # the classes that are off every scale
NONE_COLOUR = "#e4e4e0"
SERIES_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#332288", "#882255")

# Lightness falls steadily along each of these, so that their order survives any colour blindness, and printing.
_HEAT = ("#fff3b8", "#fdcb6e", "#f7934c", "#e2543e", "#b02352", "#6e1557", "#2f0f3d")
_SEA = ("#f4fac0", "#b5e2b0", "#5fc0bd", "#2a8fbd", "#26549f", "#141f5c")
_DOUBT = ("#e2f1fa", "#a9c6e4", "#8c91c5", "#87509f", "#55104f")
_FALL_AND_RISE = ("#24478f", "#4a80bb", "#86b9d9", "#c6e4f0", "#fdf6cf", "#fdcf8c", "#f4904f", "#d6452f", "#8f0f26")
# Dark at the turn of the year and light in its middle, by way of reds and back by way of blues.
_CYCLE = (
    "#541a68", "#96265f", "#cf4a3f", "#ef8f3a", "#f6cf62", "#f6f2b4",
    "#b9e2c4", "#6fc8cc", "#3a9fd0", "#2f6db8", "#2c3f94", "#15183f",
)  # fmt: skip

_CHANGES = (-0.75, -0.5, -0.25, -0.1, 0.1, 0.33, 1, 3)
_ROUND_NUMBERS = ((1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8), (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,))
_MOST_BREAKS = 10
_NEGLIGIBLE = 1e-4  # raking leaves intervals as narrow as this, from rounding, and they must not stretch a scale
_LEAST_SHARE = 1e-4  # of the highest break: rates far below those that matter share one class
_NO_MALARIA = Message("No malaria, or no people")
_RISKS = (
    Message("Unstable, under 0.1"), Message("Very low, 0.1 to 100"), Message("Low, 100 to 250"),
    Message("Moderate, 250 to 450"), Message("High, 450 or more"),
)  # fmt: skip


def _where_malaria(figures: Figures, values: np.ndarray) -> np.ndarray:
    return np.where(figures["incidence"] == 0, -np.inf, values)


def _uncertainty(figures: Figures) -> np.ndarray:
    return _where_malaria(figures, (figures["incidence_upper"] - figures["incidence_lower"]) / figures["incidence"])


def _change(figures: Figures) -> np.ndarray:
    incidence = figures["incidence"]
    return np.where((incidence == 0) & (incidence[0] == 0), -np.inf, incidence / incidence[0] - 1)


def _credible_change(figures: Figures) -> np.ndarray:
    probability = figures["probability_increase"]
    return np.where((probability < CREDIBLE) & (probability > 1 - CREDIBLE), -np.inf, _change(figures))


def _where_season(figures: Figures, values: np.ndarray) -> np.ndarray:
    return np.where(figures["seasons"] == 0, -np.inf, values)


@dataclass(frozen=True)
class MapLayer:
    """`values` gives minus infinity for the class NONE, and NaN for NOT_MODELLED."""

    name: str
    title: Message
    caption: Message
    needs: tuple[str, ...]
    values: Callable[[Figures], np.ndarray]
    ramp: tuple[str, ...]
    breaks: tuple[float, ...] = ()  # taken from the data when empty
    labels: tuple[Message, ...] = ()  # taken from the breaks when empty
    percent: bool = False
    none: Message = _NO_MALARIA

    @property
    def is_yearly(self) -> bool:
        return "incidence" in self.needs

    def of(self, figures: Figures) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.values(figures)


# Of two with one name, a run shows the first that it can.
LAYERS = (
    MapLayer(
        "incidence", Message("Incidence"), Message("Cases per 1,000 people at risk per year"), ("incidence",),
        lambda figures: _where_malaria(figures, figures["incidence"]), _HEAT,
    ),
    MapLayer(
        "uncertainty", Message("Uncertainty"), Message("Width of the 95% interval, as a share of the incidence"),
        ("incidence", "incidence_lower", "incidence_upper"), _uncertainty, _DOUBT, percent=True,
    ),
    MapLayer(
        "prevalence", Message("Prevalence"), Message("People at risk who carry parasites"), ("incidence", "prevalence"),
        lambda figures: _where_malaria(figures, figures["prevalence"]), _SEA, percent=True,
    ),
    MapLayer(
        "risk", Message("Risk class"), Message("By cases per 1,000 people at risk per year"), ("incidence",),
        lambda figures: _where_malaria(figures, figures["incidence"]), _HEAT[:-1], (STABLE_INCIDENCE, 100, 250, 450),
        _RISKS,
    ),
    MapLayer(
        "change", Message("Change"), Message("Credible change in incidence since the first year"),
        ("incidence", "probability_increase"), _credible_change, _FALL_AND_RISE, _CHANGES, percent=True,
        none=Message("No credible change"),
    ),
    MapLayer(
        "change", Message("Change"), Message("Change in incidence since the first year"), ("incidence",), _change,
        _FALL_AND_RISE, _CHANGES, percent=True, none=Message("No malaria in either year"),
    ),
    MapLayer(
        "season", Message("Peak month"), Message("Month in which the main season peaks"), ("seasons", "peak_month"),
        lambda figures: _where_season(figures, (figures["peak_month"] - 0.5) % 12), _CYCLE, tuple(range(1, 12)), MONTHS,
        none=Message("No season"),
    ),
    MapLayer(
        "season_length", Message("Season length"), Message("Length of the main season, in months"),
        ("seasons", "length"), lambda figures: _where_season(figures, figures["length"]), _SEA, tuple(range(2, 10)),
        none=Message("No season"),
    ),
)  # fmt: skip


@dataclass(frozen=True)
class Scale:
    """A layer's classes, which are the same in every year and for pixels and units."""

    layer: MapLayer
    breaks: tuple[float, ...]

    @classmethod
    def fitted(cls, layer: MapLayer, shown: Iterable[Figures]) -> "Scale":
        return cls(layer, layer.breaks or round_breaks([layer.of(_thinned(figures, layer)) for figures in shown]))

    def classes(self, figures: Figures) -> np.ndarray:
        values = self.layer.of(figures)
        classes = np.zeros(values.shape, np.uint8)
        for edge in self.breaks:
            classes += values >= edge
        classes[values == -np.inf], classes[np.isnan(values)] = NONE, NOT_MODELLED
        return classes

    @property
    def ticks(self) -> list[Message]:
        if not self.layer.percent:
            return [formatted(edge, ",g") for edge in self.breaks]
        ticks = []
        for edge in self.breaks:
            tick = Message("{number}%", number=formatted(100 * edge, ",g"))
            ticks.append(joined(["+", tick], "") if self.breaks[0] < 0 < edge else tick)
        return ticks

    @property
    def labels(self) -> list[Message]:
        ticks = self.ticks
        between = [Message("{low} to {high}", low=low, high=high) for low, high in pairwise(ticks)]
        lowest, highest = Message("under {high}", high=ticks[0]), Message("{low} or more", low=ticks[-1])
        return list(self.layer.labels) or [lowest, *between, highest]

    @property
    def colours(self) -> list[str]:
        ramp, count = self.layer.ramp, len(self.breaks) + 1
        anchors = np.array([list(bytes.fromhex(colour[1:])) for colour in ramp])
        places = np.linspace(0, len(ramp) - 1, count)
        channels = [np.interp(places, range(len(ramp)), channel).round() for channel in anchors.T]
        return [f"#{bytes(map(int, colour)).hex()}" for colour in zip(*channels, strict=True)]


def can_show(layer: MapLayer, figures: Figures) -> bool:
    has_all = all(name in figures for name in layer.needs)
    return has_all and (layer.name != "change" or len(figures["incidence"]) > 1)


def round_breaks(samples: Sequence[np.ndarray]) -> tuple[float, ...]:
    """Round numbers, about evenly spaced in logs, that span nearly all of the positive values of each sample.

    >>> round_breaks([np.geomspace(0.7, 300, 1000)])
    (1.0, 2.0, 5.0, 10.0, 20.0, 50.0, 100.0, 200.0)
    """
    positive = [sample[np.isfinite(sample) & (sample > _NEGLIGIBLE)] for sample in samples]
    spans = np.array([np.quantile(sample, [0.02, 0.995]) for sample in positive if len(sample)] or [[1, 1]])
    low, high = max(spans[:, 0].min(), _LEAST_SHARE * spans[:, 1].max()), spans[:, 1].max()
    powers = range(int(np.floor(np.log10(low))), int(np.log10(high)) + 2)
    for steps in _ROUND_NUMBERS:
        numbers = [float(f"{step}e{power}") for power in powers for step in steps]
        if len(breaks := [number for number in numbers if low < number <= high]) <= _MOST_BREAKS:
            break
    return tuple(breaks) or (next(number for number in numbers if number > high),)


def _thinned(figures: Figures, layer: MapLayer) -> Figures:
    return {name: figures[name][:, :: figures[name].size // 200_000 + 1] for name in layer.needs}
