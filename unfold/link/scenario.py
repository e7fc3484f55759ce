"""A simulated link: its settings, and the channel and the impairments that they stand for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from os import PathLike, fspath
from typing import Any, Self

from unfold.errors import InputError, check_choice, require
from unfold.frames import Array
from unfold.link.budget import LinkBudget
from unfold.link.fading import CellFree, DftBins, Rayleigh
from unfold.link.hardware import CarrierOffset, Converter, Delay, PhaseErrors
from unfold.link.multipath import Multipath, Steep
from unfold.link.parts import Channel, Drawn, Impairment, settings_of, with_setting
from unfold.link.settings import Held, Settings
from unfold.link.threegpp import MODELS, ThreeGpp
from unfold.link.uav import Uav
from unfold.support.targets import resolve

CHANNELS: dict[str, Any] = {"uniform": Multipath, "steep": Steep, "rayleigh": Rayleigh, "cell_free": CellFree}
CHANNELS |= {"uav": Uav, "dft_bins": DftBins, **dict.fromkeys(MODELS, ThreeGpp), "file": Channel}
# The flat keys that are settings of a channel, at their defaults. A named channel passes over the first few.
CHANNEL_KEYS = {key: value for kind in CHANNELS.values() for key, value in vars(kind()).items() if key != "model"}
HARMLESS_KEYS = ("paths_min", "paths_max", "angle_spread_deg", "delay_spread_s", "sites")
FILE_KEYS = {"channel_variable": None, "channel_axes": None, "power_control": False}


@dataclass(frozen=True)
class Scenario(Settings):
    """A link to simulate. `load_scenario` makes one, and `change` makes a variant."""

    channel: str | Channel | Callable[..., Array]
    impairments: Sequence[Impairment] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        self.medium.check(self)
        for part in self.faults:
            part.check(self)
        require(not self.real or self.linear, "real=true needs a link without motion or impairments")

    @cached_property
    def medium(self) -> Channel:
        """The channel as a part. A name stands for its class, with the flat keys that are that class's settings."""
        given, own, idle = self.channel, {}, CHANNEL_KEYS | FILE_KEYS
        if isinstance(given, str) or not callable(given):
            check_choice("channel", given, CHANNELS)
            own = {key: given if key == "model" else getattr(self, key) for key in vars(CHANNELS[given]())}
            taken = (*own, *HARMLESS_KEYS, *(FILE_KEYS if given == "file" else ()))
            idle = {key: value for key, value in idle.items() if key not in taken}
        for key in (key for key, value in idle.items() if getattr(self, key) != value):
            homes = [name for name, kind in CHANNELS.items() if key in vars(kind())] or ["file"]
            raise InputError(
                f"{key} has no meaning on channel={given if isinstance(given, str) else 'given as a part'}: "
                f"it needs channel={' or '.join(homes)}"
            )
        return (
            CHANNELS[given](**own) if isinstance(given, str) else given if isinstance(given, Channel) else Drawn(given)
        )

    @cached_property
    def faults(self) -> tuple[Impairment, ...]:
        """All the impairments in order: delays, those that flat keys stand for, the listed ones, the ADC."""
        for part in self.impairments:
            require(isinstance(part, Impairment), f"impairments must be of unfold.link.Impairment, not {part!r}")
        delays = [part for part in self.impairments if isinstance(part, Delay)]
        require(len(delays) + bool(self.fractional_delays) < 2, "give the delays once: a Delay, or fractional_delays")
        if not delays and (self.guard or self.fractional_delays):
            delays = [Delay(self.fractional_delays)]
        parts = [
            *delays,
            CarrierOffset(self.carrier_offset) if self.carrier_offset != 0 else None,
            PhaseErrors(self.phase_error_deg) if self.phase_error_deg != 0 else None,
            *(part for part in self.impairments if not isinstance(part, Delay)),
            None if self.adc_bits is None else Converter(self.adc_bits),
        ]
        return tuple(part for part in parts if part is not None)

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """Build from plain values, live parts, or mappings with a `_target_`.

        An array as `channel` or `codebook` takes the place of a file. A dotted key sets one setting of a part, as in
        `link.height_m`, `channel.sites` or `impairments.0.power_db`.
        """
        values = {key: value for key, value in settings.items() if "." not in key}
        for key in values:
            check_choice("scenario key", key, [field.name for field in fields(cls)])
        for key in ("channel", "codebook"):
            if isinstance(values.get(key), Array):
                values |= {key: "file", f"{key}_file": Held(key, values[key])}
            elif isinstance(values.get(f"{key}_file"), PathLike):
                values[f"{key}_file"] = fspath(values[f"{key}_file"])
        link, listed = values.get("link"), values.get("impairments") or []
        require(isinstance(link, Mapping | None), f"link must be a mapping such as {{height_m: 100}}, not {link!r}")
        require(isinstance(listed, list | tuple), "impairments must be a list, as in [{_target_: Tone, power_db: 0}]")
        parts = {f"impairments.{at}": resolve("impairments", each, __package__) for at, each in enumerate(listed)}
        parts |= {"link": None, "channel": resolve("channel", values["channel"], __package__)}
        dotted = {f"link.{key}": value for key, value in (link or {}).items()}
        link_changes = {}  # applied together, since the budget's keys constrain each other
        for key, value in (dotted | {key: value for key, value in settings.items() if "." in key}).items():
            owner, _, name = key.rpartition(".")
            check_choice("part of the link", owner, parts)
            require(
                not isinstance(parts[owner], str), f"channel={parts[owner]} takes flat keys: write {name}, not {key}"
            )
            if owner == "link":
                check_choice("key of link", name, [field.name for field in fields(LinkBudget)])
                link_changes[name] = value
            else:
                parts[owner] = with_setting(parts[owner], name, value)
        del parts["link"]
        budget = LinkBudget(**link_changes) if link_changes or link is not None else None
        values |= {"link": budget, "channel": parts.pop("channel")}
        values["impairments"] = tuple(parts.values())
        return cls(**values)

    def change(self, **settings: Any) -> Self:
        """A checked copy with some settings changed."""
        unused: dict[str, Any] = {
            f"{key}_file": None for key in ("channel", "codebook") if str(settings.get(key, "file")) != "file"
        }
        unused |= FILE_KEYS if "channel_file" in unused else {}
        return self.from_settings(merge_settings(self.settings() | unused, settings))

    def setting(self, key: str) -> Any:
        """The value of a key, dotted or not, or None if there is no such key."""
        value: Any = self
        for name in key.split("."):
            value = dict(enumerate(value)).get(int(name)) if name.isdigit() else settings_of(value).get(name)
        return value

    def settings(self) -> dict[str, Any]:
        """What `from_settings` takes."""
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "link": self.link and asdict(self.link)
        }

    @property
    def static(self) -> bool:
        """Whether each sequence sees a single channel value per antenna."""
        return not isinstance(self.medium, Multipath) or self.medium.static(self)

    @property
    def linear(self) -> bool:
        """Whether Y = ΦX + white noise."""
        return self.static and all(part.linear for part in self.faults)


def merge_settings(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A mapping as `link` changes only the keys that it names, as it does on the command line."""
    links = settings.get("link"), changes.get("link")
    merged_link = {"link": {**links[0], **links[1]}} if all(isinstance(link, Mapping) for link in links) else {}  # type: ignore[dict-item]
    return {**settings, **changes, **merged_link}
