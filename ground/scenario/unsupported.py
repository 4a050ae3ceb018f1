"""What a researcher may look for in a scenario, and the testbed does not model."""

import re

# Words in a key, and what to say. A key's words are its parts between underscores.
_ABSENT = {
    "planes?|shells?|walker|constellations?|(inter|cross)_?plane|phasing|mesh|grid|topology": (
        "several orbital planes are not supported: the satellites form one ring, given by [ring] or by "
        "orbit.elements, from which orbit.plane_of picks one plane"
    ),
    "inclination|raan|eccentricity|perigee|apogee|anomaly|semi_?major|ltan|beta|kepler(ian)?|sso": (
        "an orbit given by single elements is not supported; put them in a TLE or OMM file, named by orbit.elements"
    ),
    "optical|lasers?|fso|wavelength": (
        "a link budget for optical links is not supported; give such a link's rate_gbps and power_w"
    ),
    "attitude|adcs|slew|roll|pitch|yaw|agility": (
        "attitude and slewing are not supported: the camera looks at once anywhere within camera.max_off_nadir_deg, "
        "and the panels give power.solar_w throughout sunlight"
    ),
    "panels?|mppt": "a model of the panels is not supported: they give power.solar_w throughout sunlight",
    "efficiency|ageing|aging|degradation|voltage": (
        "losses and ageing are not supported: a battery is ideal, and power_w is all that a transmitter draws"
    ),
    "weather|rain|atmospher(e|ic)|fading|scintillation": (
        "weather is not supported; allow for it with downlink.margin_db"
    ),
    "clouds?": "cloud forecasts are not supported; to discard cloudy images on board, name a plug-in in screening.step",
    "doppler|interference|jamming": (
        "Doppler shift and interference are not supported; allow for them with downlink.margin_db"
    ),
    "ber|packet": "error rates are not supported in a scenario; to lose packets in a run, use --fault loss:FRACTION",
    "faults?|failures?|radiation|seu": "faults are not supported in a scenario; give them to a run with --fault",
    "gpus?|fpga|npu|tpu|cuda|accelerators?": "accelerators are not supported: compression runs on the cores of [cpu]",
    "uplink|telecommand": "a model of the uplink is not supported: commands reach a satellite at any time",
    "antennas": "several antennas at a station are not supported; add a [[station]] at the same place for each",
    "geo|meo|tdrs|edrs": "relays in other orbits are not supported: data goes round the ring, and down to a station",
    "propulsion|thrusters?|man(oeuvre|euver)s?|drag|fuel": "manoeuvres are not supported: orbits follow their elements",
    "priority|priorities|weight": "priorities are not supported: every task is delivered whole, each by its deadline_s",
    "repeats?|revisit|recurring|periodic": "repeating tasks are not supported; write a [[task]] for each pass",
    "routing|dtn|cgr": "a choice of routing is not supported: the plan fixes each route round the ring",
    "sar|radar|lidar": "instruments other than a camera are not supported",
    "radiators?|heaters?|emissivity|albedo": (
        "a radiative model of heat is not supported: [thermal] is first order, with a sink at a fixed temperature"
    ),
}


def why_unsupported(key: str) -> str | None:
    """`key` is an unknown one, without its table."""
    words = re.sub(r"[\W\d]+", "_", key.lower())
    return next((why for names, why in _ABSENT.items() if re.search(rf"(^|_)({names})(_|$)", words)), None)
