# ruff: noqa: E402
"""Which of the paper's two cost models each built-in codec follows on this host.

    python -m benchmarks.codec_costs [--images FOLDER] [--repeats N]

Each codec does one strip of every scene, at ratios from 4 to 20. zstd and xz alone go through their efforts instead.
The models are fitted to one pass at a setting found beforehand; `in a run` also counts the passes that find it.
"""

from protocol.base.priority import use_one_math_thread

use_one_math_thread()

import argparse
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from benchmarks.peers import Pixels, add_images_option, cut, each, is_rgb, load_scenes, times_s
from hil.fitting import fit_compression
from onboard.drivers.system.host import reported_clock_hz
from protocol.codec import Encoder, names, psnr_db
from protocol.codec.bare import LADDERS
from protocol.codec.interface import NamedCodec
from protocol.codec.standard import FORMATS, HAS_HTJ2K, StandardCodec

RATIOS, QUOTED_RATIO, STRIP = (4, 5, 7, 10, 14, 20), 10, (120, 480)

Job = Callable[[], bytes]


def one_pass(name: str, pixels: Pixels, ratio: float) -> Job:
    """zstd and xz behind the front end have their rate control built in."""
    codec = NamedCodec(name, None, 8).codec
    codec.encode(pixels, ratio)
    if isinstance(codec, StandardCodec) and (code := FORMATS[name].code):
        return partial(code, pixels, codec.fineness)
    return lambda: codec.encode(pixels, ratio).data


def settings(name: str, strips: Sequence[Pixels]) -> dict[float, list[Job]]:
    """For each ratio or effort, a job for each strip."""
    if back_end := names.BARE.get(name):
        encoders = {effort: Encoder(back_end, effort) for effort in LADDERS[back_end]}
        return {
            effort: [lambda it=it, pixels=pixels: it.encode_raw(pixels).data for pixels in strips]
            for effort, it in encoders.items()
        }
    ratios = (QUOTED_RATIO,) if name == "ccsds121" else RATIOS
    return {ratio: [one_pass(name, pixels, ratio) for pixels in strips] for ratio in ratios}


def print_codec(name: str, strips: Sequence[Pixels], repeats: int, clock_hz: float) -> None:
    jobs, raw_bytes = settings(name, strips), sum(pixels.size for pixels in strips)
    timed = {str(key): partial(each, lambda job: job(), group) for key, group in jobs.items()}
    codec = NamedCodec(name, None, 8)
    if name not in names.BARE:
        timed["run"] = partial(each, partial(codec.encode, ratio=QUOTED_RATIO), strips)
    cycles = {key: cpu_s * clock_hz / (8 * raw_bytes) for key, cpu_s in times_s(timed, repeats, {}).items()}
    ratios = [raw_bytes / sum(len(job()) for job in group) for group in jobs.values()]
    costs = [cycles[str(key)] for key in jobs]
    line = f"{name:<9} ratio {ratios[0]:5.2f} to {ratios[-1]:5.2f}, cycles a bit {costs[0]:5.2f} to {costs[-1]:5.2f}"
    if "run" in cycles:
        decoded = [codec.decode(codec.encode(pixels, QUOTED_RATIO).data, like=pixels) for pixels in strips]
        quality_db = psnr_db(np.stack(strips), np.stack(decoded), 8)
        line += f"; at {QUOTED_RATIO}, {cycles['run']:.2f} in a run" + (
            f" and {quality_db:.1f} dB" if quality_db else ""
        )
    if len(ratios) > 1:
        fit = fit_compression(ratios, costs, "estimated", repeats=False)
        errors = {key: model.mape_pct for key, model in fit.models.items() if key in ("paper", "constant")}
        line += "; mean error of " + ", ".join(f"{key} {error:.0f} %" for key, error in errors.items())
    print(line, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_images_option(parser)
    parser.add_argument("--repeats", type=int, default=3, help="of each timing; the median counts")
    options = parser.parse_args()
    if not (clock_hz := reported_clock_hz()):
        raise SystemExit("this host states no clock, so its cycles cannot be estimated")
    random = np.random.default_rng(0)
    strips = [
        strip
        for scene in load_scenes(options.images).values()
        if is_rgb(scene)
        for strip in cut(scene, STRIP, 1, random)
    ]
    print(f"Costs on {len(strips)} strips of {STRIP[0]} rows x {STRIP[1]}, estimated at {clock_hz / 1e9:.2f} GHz")
    for name in names.BUILT_IN:
        if name != "htj2k" or HAS_HTJ2K:
            print_codec(name, strips, options.repeats, clock_hz)


if __name__ == "__main__":
    main()
