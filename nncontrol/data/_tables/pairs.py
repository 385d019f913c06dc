"""Complex readings in two columns: real and imaginary parts, or amplitude and phase."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from nncontrol.data._tables.headings import is_unit, name_and_unit, name_key
from nncontrol.data._tables.values import Column, is_missing

PAIRS = {"real": "imag", "amplitude": "phase"}
PARTS = {"real": "re|real", "imag": "im|imag|imaginary", "phase": "phase|arg|angle|ang"}
PARTS["amplitude"] = "ampl?|amplitude|mag|magnitude|abs|modulus"
LOGARITHMIC = re.compile(r"(?i)(?<![a-z])(db[a-z]*|decibels?|d b|spl|(?-i:Np)|log|ln)(?![a-z])")
_ANGLES = {"deg": r"deg(rees?|s)?\.?|[°º]", "rad": r"rad(ians?|s)?\.?"}
_WORD, _ANGLE = "|".join(PARTS.values()), "|".join(_ANGLES.values())
_BRACKETS = r"[(\[]([^()\[\]]*)[)\]]"


def _describe(column: Column) -> tuple[str, list[str], list[str]]:
    """("real", ["p"], ["Pa"]) from "Re(p) (Pa)": the part, what it is a part of, and any units."""

    def argument(call: re.Match) -> str:
        is_measure = is_unit(x := call[2]) and not re.search(r"\d", x)
        is_measure &= not re.fullmatch(PARTS["phase"], call[1].lower())  # As in "arg(V)".
        is_measure |= bool(re.fullmatch(f"(?i){_ANGLE}|m?g?rad|gon|cycles?|turns?", x))
        return call[0] if is_measure or LOGARITHMIC.search(x) else f"{call[1]} {x}"

    text = column.caption.replace("（", "(").replace("）", ")")
    text = re.sub(r"\|(.+)\|", r"abs \1", text.split(" @ ")[0])  # COMSOL adds "@ freq=50".
    text = re.sub(rf"(?i)({_WORD}){_BRACKETS}", argument, text)
    text = re.sub(rf"(?i)[(\[]({_WORD})[)\]]", r" \1", text)
    text = re.sub(rf"(?i)(^db\b|(?<=[_ ])(db[^()\[\]]*|m?({_ANGLE})(?=$| \()))", r"(\1)", text)
    name, unit = name_and_unit(re.sub(_BRACKETS, " ", text))
    units = [x for x in (unit, *map(str.strip, re.findall(_BRACKETS, text))) if not is_missing(x)]
    words = re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
    roles = {k for k in PARTS for word in words if re.fullmatch(PARTS[k], word)}
    if not roles and re.search(r"\bS\d\d", name.replace("_", " ")):  # An analyser's "S21(DEG)".
        roles = {"amplitude" if LOGARITHMIC.search(x) else "phase" for x in units}
    stem = [word for word in words if not re.fullmatch(f"{_WORD}|part|of|in|log|lin", word)]
    return roles.pop() if len(roles) == 1 else "", stem, units


def find_pair(columns: list[Column], error: Callable) -> dict[str, Column]:
    """{role: column}, if these are the parts of one quantity. It is an error if only some are."""
    parts = [_describe(column) for column in columns]
    found = {part[0]: column for part, column in zip(parts[::-1], columns[::-1], strict=True)}
    pairs = [{k: found[k] for k in pair} for pair in PAIRS.items() if {*pair} <= found.keys()]
    stems = {tuple(stem) for role, stem, _ in parts if stem or role != "phase"}
    # An angle that stands before the amplitude is as likely a coordinate.
    is_one = len(stems) == 1 and name_key(columns[0].heading) != "angle"
    if pairs and not (is_one and len(columns) == len(found) == 2 * len(pairs)):
        example = {role: column.heading for role, column in pairs[0].items()}
        raise error(
            f"{[column.heading for column in columns]} are not just the parts of one complex "
            f"reading. Choose one pair, as in columns={example}, and add 'experiment' for a "
            "column of frequencies. Each sensor and component needs a row of its own."
        )
    return pairs[0] if pairs else {}


def unit_of(column: Column) -> str:
    """All that its heading and the row of units state, so that a contradiction shows."""
    return " and ".join(dict.fromkeys(map(_angle, _describe(column)[2])))


def _angle(unit: str) -> str:
    return next((k for k, form in _ANGLES.items() if re.fullmatch(form, unit.lower())), unit)


def complex_values(found: dict[str, Any], roles: Any, units: dict[str, str], given: Any) -> Any:
    """(n,) from the halves in `found`, with `given` for `phase_unit`. It updates the `units`."""
    (first,), (second,) = roles.of["value"], roles.of["phase" if "phase" in found else "imag"]
    unit, other = units.pop("value", ""), _angle(units.pop("phase", "") or units.pop("imag", ""))
    is_db = "phase" in found and unit.lower() in ("db", "decibel", "decibels")
    if "imag" in found and LOGARITHMIC.search(f"{unit} {other}"):
        raise roles.error("real and imaginary parts cannot be logarithmic. Convert them.")
    if "phase" in found and not is_db and LOGARITHMIC.search(f"{first.caption} {unit}"):
        raise roles.error(f"{first.caption!r} is logarithmic, but not in plain dB. Convert it.")
    if "imag" in found and len({unit, other} - {""}) > 1:
        raise roles.error(f"the parts have different units, {unit} and {other}. Convert one.")
    # If the values have a unit, the deviations are known to share it.
    names = [name_and_unit(column.heading)[0] for column in roles.of.get("sigma", ())]
    sigma = " ".join(["" if unit else units.get("sigma", ""), *names])
    own = name_key(second.heading) if "phase" in found else ""
    is_angle = re.search(rf"(?i)phase|phi|(?<![a-z])(arg|ang|{_ANGLE}|{own or 'φ'})", sigma)
    if "sigma" in found and (is_db or is_angle or LOGARITHMIC.search(sigma)):
        raise roles.error(
            "a sigma must be that of the real and of the imaginary part, not that of a phase or "
            "of a level in dB. Convert it, or pass columns={'sigma': None}."
        )
    if not is_db and (shared := unit or ("imag" in found and other)):
        units["value"] = shared
    if "imag" in found:
        return found["value"] + 1j * found["imag"]
    if len(stated := {other, given or ""} - {""}) != 1 or not stated <= {*_ANGLES}:
        fault = f"is said to be in {' and '.join(sorted(stated))}" if stated else "has no unit"
        remedy = "State one, deg or rad, in its heading or as in phase_unit='deg'."
        remedy = remedy if other in ("", *_ANGLES) else "Convert the column to deg or rad."
        raise roles.error(f"the phase {second.heading!r} {fault}. {remedy}")
    size = 10 ** (found["value"] / 20) if is_db else found["value"]
    fault = "is a negative amplitude. If it is a level in decibels, end its heading in (dB)."
    Column(first.path, found["line"], size).refuse(size < 0, fault)
    return size * np.exp(1j * (np.radians(found["phase"]) if "deg" in stated else found["phase"]))
