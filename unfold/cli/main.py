"""`unfold COMMAND key=value ...`. Nothing slow is imported until a command runs."""

import io
import signal
import sys
import threading
from importlib import import_module

from unfold.errors import InputError, check_choice, first_line

COMMANDS = {
    "simulate": "draw frames of a scenario, with their truth, into a file",
    "detect": "run one detector on a file of frames",
    "adapt": "learn a receiver's static impairments from its own frames, with no labels",
    "train": "train a learned detector, with TensorBoard logs",
    "evaluate": "compare detectors on the same frames, with confidence intervals",
    "prach": "find the 5G or LTE random-access preambles in a recording, or simulate one",
    "reproduce": "regenerate the paper's figures and table, the published benchmarks, or our suite of links",
    "bench": "time the detectors beside a plain loop and their matrix products",
}
RESIGNAL_SECONDS = 3
SPELLINGS = {"σ": "sigma", "Φ": "Phi", "²": "^2", "×": "x", "±": "+-", "Ñ": "N~", "°": " degrees"}


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows code page has no σ or Φ
            stream.reconfigure(errors="backslashreplace")
    handler = (
        signal.signal(signal.SIGTERM, _terminate) if threading.current_thread() is threading.main_thread() else None
    )
    try:
        if not arguments or arguments[0] in ("-h", "--help"):
            print(_overview())
        elif arguments[0] == "--version":
            print(import_module("importlib.metadata").version("jabid-unfold"))
        else:
            check_choice("command", arguments[0], COMMANDS)
            if {"-h", "--help"} & set(arguments):
                print(_printable(_command_help(arguments[0])))
            else:
                import_module("unfold.cli.launch").launch(arguments[0], arguments[1:])
    except (InputError, OSError, MemoryError) as error:
        print(f"error: {first_line(error)}", file=sys.stderr)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        raise SystemExit(130) from None
    finally:
        if handler is not None:
            signal.signal(signal.SIGTERM, handler)


def _terminate(number: int, frame: object) -> None:
    """Unwind, so that nothing is left half-written, and exit as the signal would.

    Python drops an exception that lands in a destructor or a fork hook, so the signal comes again until it takes.
    """
    again = threading.Timer(RESIGNAL_SECONDS, signal.raise_signal, [number])
    again.daemon = True
    again.start()
    raise SystemExit(128 + number)


def _printable(text: str) -> str:
    """Spell out the symbols that the terminal's encoding lacks."""
    for symbol, name in SPELLINGS.items():
        if not symbol.encode(sys.stdout.encoding or "utf-8", "ignore"):
            text = text.replace(symbol, name)
    return text


def _overview() -> str:
    lines = "\n".join(f"  {name:<10} {purpose}" for name, purpose in COMMANDS.items())
    return f"usage: unfold COMMAND [key=value ...]\n\n{lines}\n\n`unfold COMMAND --help` lists that command's keys."


def _command_help(command: str) -> str:
    """The command's commented config is its help, so the two cannot drift apart."""
    from unfold.support.resources import CONF, options_of

    text = (CONF / f"{command}.yaml").read_text(encoding="utf-8")
    defaults = next(line for line in text.splitlines() if line.startswith("defaults:"))
    sections = [f"unfold {command}: {COMMANDS[command]}", text.replace(defaults + "\n", "")]
    if " file," in defaults:
        sections.append((CONF / "file.yaml").read_text(encoding="utf-8"))
    if "scenario" in defaults:
        sections.append(
            "# scenario.KEY=VALUE changes these:\n"
            + (CONF / "scenario/small.yaml").read_text("utf-8").split("\n", 2)[2]
        )
    for group in ("scenario", "detector", "trainer", "experiment"):
        if f"{group}:" in defaults or f"\n{group}s:" in text:
            sections.append(f"{group}: {', '.join(options_of(group))}")
    sections.append("config=FILE reads settings from your own YAML file. -m sweeps over comma-separated values.")
    return "\n\n".join(section.strip() for section in sections)
