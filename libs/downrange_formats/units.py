"""The units that a channel's name gives away."""

import re

# Only known units count, because most names with an underscore end in something else.
_KNOWN = """
    V mV uV kV A mA uA kA Ah mAh W mW kW MW Wh kWh J kJ ohm Ohm dB dBm dBW Hz kHz MHz GHz rpm RPM
    C degC F degF K T mT uT nT N kN Nm mNm Nms Pa hPa kPa MPa bar mbar psi m mm um nm cm km ft mi
    g mg kg lb L s ms us ns h hr deg rad mrad pct percent ppm mph kph kt
    B kB MB GB bits bytes bps kbps Mbps
"""
_UNITS = frozenset(_KNOWN.split())
_BRACKETED = re.compile(r".+?(?: ?\(([^()]{1,20})\)| \[([^\[\]]{1,20})\])", re.DOTALL)
_POWER = re.compile(r"([A-Za-z]+)([23]?)")


def units_from_name(name: str) -> str | None:
    """`torque_Nm` gives `Nm`, `accel.x_m_s2` gives `m/s^2`, and `temp (°C)` gives `°C`."""
    if (match := _BRACKETED.fullmatch(name)) and not (match[1] or match[2]).isdigit():
        return match[1] or match[2]
    units: list[str] = []
    for word in reversed(name.split("_")[1:]):
        match = _POWER.fullmatch(word)
        # Only lengths and times come squared or cubed; `V2` and `T3` are labels.
        if not match or match[1] not in _UNITS or (match[2] and not match[1].islower()):
            break
        units.insert(0, f"{match[1]}^{match[2]}" if match[2] else word)
    return "/".join(units) or None
