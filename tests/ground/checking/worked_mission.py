"""A mission small enough to add up on paper. No planner had a part in its numbers.

An image is 1 Mb. A hop takes 1 s and 1 J for it, and the downlink 2 s and 2 J. Satellite 0 captures four images at
0 s. Three go to satellite 1, which compresses them to one in 6 s at 1.25 W, and later passes that to satellite 2.
The fourth goes backwards round the ring to satellite 2. Satellite 3 captures one at 100 s, and sends it down itself.
"""

import math

EDGES_S = [0, 10, 100, 200, 220]
WARM_C = 20 + 7.5 / 90 * 12 * (1 - math.exp(-1))


def leg(depart_s, satellite, forwards=True):
    return {"depart_s": depart_s, "satellite": satellite, "forwards": forwards}


def contact(satellite, start_s, end_s):
    terms = {"rate_bps": 5e5, "delay_s": 0.1, "energy_j_per_bit": 2e-6}
    return {"station": 0, "satellite": satellite, "start_s": start_s, "end_s": end_s, **terms}


def frame(width, **rest):
    downlink = {"destination": 2, "downlink_bps": 5e5, "downlink_delay_s": 0.1, "downlink_j_per_bit": 2e-6}
    return {"width": width, "direct_bits": 1e6, "segments": [], **downlink, **rest}


def plain(load_w, stored_bits):
    return {"sunlit": [1] * 4, "load_w": load_w, "heat_w": [0] * 4, "stored_bits": stored_bits}


def document():
    satellite = {"cores": 1, "max_frequency_hz": 1e8, "core_power_w": 10, "storage_bits": 4e6}
    battery = {"solar_w": 72, "platform_w": 36, "capacity_wh": 10, "initial_wh": 10, "floor_wh": 9}
    thermal = {"resistance_k_per_w": 12, "time_constant_s": 90, "sink_c": 20, "max_c": 22, "margin_k": 1}
    way = {"scatter": [leg(0, 1)], "compress_s": 10, "gather": [leg(100, 2)], "down_s": 200}
    share = {"satellite": 1, "bits": 3e6, "ratio": 3, "frequency_hz": 5e7, "cycles": 3e8, "itinerary": way}
    backwards = {"bits": 1e6, "itinerary": {"gather": [leg(3, 2, forwards=False)], "down_s": 202}}
    worker = {
        "sunlit": [1, 0, 1, 1],
        "load_w": [36, 36 + 7.5 / 90, 36.01, 36],
        "heat_w": [0, 7.5 / 90, 0, 0],
        "charge_wh": [10, 10, 9.1 - 7.5 / 3600, 10, 10],
        "temperature_c": [20, 20, *(20 + (WARM_C - 20) * math.exp(-s / 90) for s in (0, 100, 120))],
        "stored_bits": [0, 3e6, 1e6, 0, 0],
    }
    return {
        "format": "smec-plan",
        "version": 2,
        "strategy": "optimal",
        "slot_s": 1,
        "source": 0,
        "camera": {"width_px": 125, "height_px": 1000, "bands": 1, "bits_per_sample": 8},
        "codec": "zstd",
        "cost": {"shape": "constant", "epsilon": 100, "max_ratio": 20},
        "satellites": [{**satellite}, {**satellite, "battery": battery, "thermal": thermal}, {**satellite}, satellite],
        "links": [{"rate_bps": 1e6, "delay_s": 0.01, "energy_j_per_bit": 1e-6} for _ in range(4)],
        "frames": [
            frame(4, capture_s=0, segments=[share], direct=[backwards]),
            frame(1, capture_s=100, task=1, destination=3, direct=[{"bits": 1e6, "itinerary": {"down_s": 210}}]),
        ],
        "energy_j": {"total": 19.5, "scatter": 9, "processing": 7.5, "gather": 3},
        "lower_bound_j": 19,
        "tasks": [
            {"name": "north", "source": 0, "start_s": 0, "images": 4, "deadline_s": 205, "delivered_s": 204.1},
            {"name": "south", "source": 3, "start_s": 100, "images": 1, "delivered_s": 212.1},
        ],
        "environment": {
            "end_s": 220,
            "stations": [{"name": "malaga"}, {"name": "svalbard"}],
            "contacts": [contact(2, 190, 215), contact(3, 205, 220)],
            "eclipses": [[], [[10, 100]], [], []],
        },
        "timeline": {
            "edges_s": list(EDGES_S),
            "satellites": [
                plain([0.4, 0, 0, 0], [0] * 5),
                worker,
                plain([0, 0, 0, 0.2], [0, 1e6, 1e6, 2e6, 0]),
                plain([0.1, 0, 0, 0.1], [0, 0, 0, 1e6, 0]),
            ],
            "downlinks": [contact(2, 200, 210) | {"bits": 2e6}, contact(3, 210, 220) | {"bits": 1e6}],
        },
    }
