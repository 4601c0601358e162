"""The user's model as plain OpenDSS reads it, which is without the mends that `run` makes in memory."""

import re
from dataclasses import replace

from dssrecon.backends.opendss.engine.script import Script
from dssrecon.backends.opendss.text.files import decode, encode, is_unicode
from dssrecon.backends.opendss.text.notes import Note
from dssrecon.errors import InputError, listing


def with_own_frequency(script: Script) -> Script:
    """Without the command that was put before New Circuit, if the model sets its frequency too late."""
    if not _noted(script, Note.FREQUENCY):
        return script
    texts = [command.text.lower() for command in script.commands]
    circuit_at = max(place for place, text in enumerate(texts) if re.match(r"new \W?circuit\.", text))
    return replace(script, commands=script.commands[: circuit_at - 1] + script.commands[circuit_at:])


def in_own_bytes(text: str, script: Script) -> bytes:
    """Commands with each name as the model's files have it.

    OpenDSS matches names that are not UTF-8 byte for byte, and ignores the edit of a name that it does not find.
    """
    if not script.has_legacy_names:
        return text.encode()
    legacy = unicode = ""
    for path in script.files:
        data = path.read_bytes()
        if is_unicode(data):
            unicode += decode(data)
        else:
            legacy += decode(data, script.code_page)
    names = {key: own for key, own in script.spellings.items() if not own.isascii() and own in legacy}
    if mixed := sorted({own for own in names.values() if own in unicode}):
        raise InputError(
            f"The model's files are in two encodings, so plain OpenDSS takes each of these for two names: "
            f"{listing(mixed)}. Save them all as UTF-8."
        )
    for key, own in names.items():
        spelled = key[: -len(own)] + encode(own, script.code_page).decode("ascii", "surrogateescape")
        whole_name = rf"""(?<![^\s="'\[({{]){re.escape(key)}(?![^\s."'\])}}])"""
        text = re.sub(whole_name, spelled.replace("\\", r"\\"), text)
    return text.encode(errors="surrogateescape")


def _noted(script: Script, note: Note) -> bool:
    return any(warning.startswith(note.value.partition("{}")[0]) for warning in script.warnings)
