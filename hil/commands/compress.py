"""`smec compress` and `smec decompress`: the segment codec on one image."""

from collections.abc import Callable
from contextlib import closing
from enum import Enum
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from hil.output import console
from hil.output.console import JsonOption
from protocol.base import limits
from protocol.base.errors import InputError
from protocol.base.notices import Notice
from protocol.base.textfile import write_bytes

T = TypeVar("T")

_LARGEST_FILE_BYTES = 4 * limits.MAX_IMAGE_SAMPLES  # Twice the largest image's raw size.

ForceOption = Annotated[bool, typer.Option("--force", help="Replace the output file if it exists.")]


class CodecChoice(str, Enum):
    zstd = "zstd"
    xz = "xz"


def compress(
    image: Annotated[Path, typer.Argument(metavar="IMAGE", help="An image file, or a product's folder or archive.")],
    ratio: Annotated[
        float | None, typer.Option(metavar="R", help="Raw size over compressed size. Default: lossless.")
    ] = None,
    codec: Annotated[
        CodecChoice, typer.Option(metavar="zstd|xz", help="The compressor that follows the image transform.")
    ] = CodecChoice.zstd,
    effort: Annotated[
        int | None, typer.Option(metavar="N", help="The level: 1 to 19 for zstd, 0 to 9 for xz. Default: the lowest.")
    ] = None,
    bits: Annotated[
        int | None,
        typer.Option(metavar="N", help="The bit depth, for raw size and PSNR. Default: what the values need."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Save the result here. Default: only measure.")
    ] = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Compress one image, and print the ratio, quality and cost.

    Example: smec compress scene.tif --ratio 10 -o scene.smec
    """
    from protocol.codec import Encoder, decode, psnr_db

    if ratio is not None and not 1 <= ratio <= limits.MAX_RATIO:
        raise InputError(f"--ratio {ratio:g}: a ratio is from 1 to {limits.MAX_RATIO:g}")
    if bits is not None and not 8 <= bits <= 16:
        raise InputError(f"--bits {bits}: a sample has 8 to 16 bits")
    if output:
        _check_output(output, image, force)
    pixels, bits = _read_image(image, bits)
    encoder = Encoder(codec.value, effort, bits)
    try:
        # A first call fills tables and loads BLAS, which a worker does once and not for every segment.
        Encoder(codec.value, effort, bits).encode(pixels[:64], ratio)
        encoded, cost = _measure(lambda: encoder.encode(pixels, ratio), pixels.size * bits)
    except InputError as error:
        raise InputError(f"{image}: {error}") from None
    quality_db = psnr_db(pixels, decode(encoded.data), bits)
    if output:
        write_bytes(output, encoded.data)
    raw_bytes = pixels.size * bits / 8
    result = {
        **_shape(pixels.shape, bits),
        "codec": encoder.codec,
        "effort": encoder.effort,
        "mode": encoded.mode,
        "note": encoded.note,
        "raw_bytes": raw_bytes,
        "compressed_bytes": len(encoded.data),
        "planned_ratio": ratio,
        "ratio": raw_bytes / len(encoded.data),
        "psnr_db": quality_db,
        **cost,
    }
    if encoded.note:
        console.notice(encoded.note)
    _show(result, output, as_json)


def decompress(
    segment: Annotated[Path, typer.Argument(metavar="SEGMENT", help="A file that `smec compress -o` wrote.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="IMAGE", help="A .png or .tif file. Default: only measure."),
    ] = None,
    original: Annotated[Path | None, typer.Option(metavar="IMAGE", help="Give the PSNR against this image.")] = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Decode a compressed image, and print the ratio and cost.

    Example: smec decompress scene.smec -o decoded.tif --original scene.tif
    """
    from hil.imagery import write_image
    from protocol.codec import decode, psnr_db, read_header

    if output:
        _check_output(output, segment, force)
    data = _read(segment)
    try:
        header = read_header(data)
        pixels, cost = _measure(lambda: decode(data), header.samples * header.bits_per_sample)
    except InputError as error:
        raise InputError(f"{segment}: {error}") from None
    raw_bytes = header.samples * header.bits_per_sample / 8
    result = {
        **_shape(header.shape, header.bits_per_sample),
        "codec": header.codec,
        "mode": "lossy" if header.lossy else "lossless",
        "raw_bytes": raw_bytes,
        "compressed_bytes": len(data),
        "ratio": raw_bytes / len(data),
        **cost,
    }
    if original:
        captured, _ = _read_image(original, header.bits_per_sample)
        if captured.shape != pixels.shape:
            raise InputError(f"--original {original}: it is shaped {captured.shape}, and the segment {pixels.shape}")
        result["psnr_db"] = psnr_db(captured, pixels, header.bits_per_sample)
    if output:
        write_image(output, pixels)
    _show(result, output, as_json)


def _read_image(path: Path, bits: int | None) -> tuple[Any, int]:
    from hil.imagery import read_image
    from hil.output.console.progress import ConsoleObserver

    notices: list[Notice] = []
    pixels, bits = read_image(path, bits, notices)
    for notice in notices:
        ConsoleObserver().notice(notice)
    if pixels.max() >= 2**bits:
        raise InputError(f"{path}: its values need {int(pixels.max()).bit_length()} bits, which is more than {bits}")
    return pixels.astype("u2" if bits > 8 else "u1", copy=False), bits


def _check_output(output: Path, source: Path, force: bool) -> None:
    if not output.parent.is_dir():
        raise InputError(f"--output {output}: there is no folder {output.parent}")
    if output.is_dir():
        raise InputError(f"--output {output}: it is a folder; name a file")
    if output.exists() and source.exists() and output.samefile(source):
        raise InputError(f"--output {output}: it is the input")
    if output.exists() and not force:
        raise InputError(f"--output {output}: the file exists; --force replaces it")


def _read(segment: Path) -> bytes:
    if not segment.is_file():
        raise InputError(f"{segment}: {'not a file' if segment.exists() else 'no such file'}")
    try:
        if segment.stat().st_size > _LARGEST_FILE_BYTES:
            raise InputError(f"{segment}: larger than any segment ({_LARGEST_FILE_BYTES} bytes)")
        return segment.read_bytes()
    except OSError as error:
        raise InputError(f"{segment}: {error.strerror}") from None


def _measure(job: Callable[[], T], raw_bits: int) -> tuple[T, dict[str, Any]]:
    """The job's result and its cost, counted as an agent's worker would. `label` applies to all but the cycles."""
    from onboard.drivers.boards.paced import PacedBoard

    # At its top clock, whatever that is said to be, a paced core only times the work and never waits.
    board = PacedBoard(Path("/"))
    board.acquire(cores=1, top_hz=1.0)
    with closing(board.core(0)) as core:
        result, work = core.run(job, frequency_hz=1.0)
    info = board.describe()
    return result, {
        "cpu_s": work.cpu_s,
        "ns_per_bit": work.cpu_s / raw_bits * 1e9,
        "cycles_per_bit": None if work.cycles is None else work.cycles / raw_bits,
        "cycles_method": info.cycles_method,
        "cycles_label": info.cycles_label,
        "label": "measured",
    }


def _shape(shape: tuple[int, ...], bits: int) -> dict[str, Any]:
    return {"height_px": shape[0], "width_px": shape[1], "bands": shape[2], "bits_per_sample": bits}


def _show(result: dict[str, Any], output: Path | None, as_json: bool) -> None:
    if output:
        console.notice(f"wrote {output}")
    if as_json:
        console.print_json(result)
        return
    effort = f" {result['effort']}" if "effort" in result else ""
    lines = {
        "image": "{width_px} x {height_px} px, {bands} x {bits_per_sample} bits".format(**result),
        "codec": f"{result['codec']}{effort}, {result['mode']}",
        "ratio": "{ratio:.3f} ({raw_bytes:,.0f} to {compressed_bytes:,} bytes, measured)".format(**result),
    }
    if "psnr_db" in result:
        lines["PSNR"] = "identical" if result["psnr_db"] is None else f"{result['psnr_db']:.2f} dB (measured)"
    lines["time"] = f"{result['cpu_s'] * 1e3:.1f} ms of CPU on one core (measured, one run)"
    lines["cost"] = f"{result['ns_per_bit']:.3g} ns a raw bit (measured)"
    lines["cycles"] = "the counter gave no reading"
    if result["cycles_per_bit"] is not None:
        lines["cycles"] = "{cycles_per_bit:.3g} a raw bit ({cycles_label}; {cycles_method})".format(**result)
    print("\n".join(f"{name:<7}{text}" for name, text in lines.items()))


def register(app: typer.Typer) -> None:
    app.command()(compress)
    app.command()(decompress)
