"""Text for streams that know only some characters, as on Windows when the output goes to a file or a pipe."""

import codecs
import io
import sys
from typing import TextIO

_SPELLED = {"±": "+/-", "×": "x", "²": "^2", "³": "^3", "°": " deg", "≤": "<=", "≥": ">=", "\N{EN DASH}": "-", "−": "-"}
_SPELLED |= {"σ": "sigma", "τ": "tau", "θ": "theta", "π": "pi"}
_HANDLER = "ffmpcc.spell"


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    signs = error.object[error.start : error.end]
    return "".join(_SPELLED.get(sign) or ascii(sign)[1:-1] for sign in signs), error.end


codecs.register_error(_HANDLER, _spell)


def encodable(text: str, stream: TextIO | None) -> str:
    """With each character that the stream cannot take spelled out, or else as its escape."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def spell_out_on_standard_streams() -> None:
    """Make all that this process prints `encodable`. That is for a command to do, and not for a library."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)
