"""Instructions for each sample in every build of the codec's kernel, counted under qemu-user.

    python -m benchmarks.instructions [--images FOLDER] [--arm-root FOLDER]

It needs qemu-user-static, the `fuzz` extra for its compiler, and for aarch64 a folder into which Debian's arm64 libc6
is unpacked. With libturbojpeg0 unpacked there too, libjpeg-turbo's NEON code is counted beside ours.
qemu has no AVX-512.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.peers import add_images_option, is_rgb, jpeg_quality, load_scenes
from protocol.codec import Encoder, colour, compiled, kernel
from protocol.codec.header import Array, Method, SegmentHeader
from protocol.codec.quantiser import ROUNDING_EIGHTHS
from protocol.codec.reference import Reference

ROWS, COLUMNS, RATIO = 64, 480, 10
_INSTRUCTION = re.compile(rb"0x\w+:  \w+( \w\w)*  +\w")  # A long one goes on in a line with no mnemonic.


def write_inputs(pixels: Array, folder: Path) -> list[str]:
    """Returns the program's last arguments: our step and JPEG's quality."""
    header, step = SegmentHeader(Method.FINE, "zstd", 1, 8, *pixels.shape), Encoder().encode(pixels, RATIO).step or 1
    slabs = Reference().transform(pixels, header, False)
    counts, streams = slabs.pack([0], step, ROUNDING_EIGHTHS)
    files = {
        "layout": compiled.layout_of(header),
        "pixels": pixels,
        "colours": colour.fitted_matrix(slabs.colours, header.bands),
        "part": compiled.KernelPart(None, len(streams.data), step, tuple(counts)),
        "streams": streams.data,
    }
    for name, content in files.items():
        (folder / name).write_bytes(bytes(content))
    return [str(step), str(jpeg_quality(pixels, RATIO))]


def count(build: kernel.Build, root: Path, folder: Path, arguments: list[str]) -> dict[str, int]:
    program, source = folder / build.machine, Path(__file__).with_suffix(".c")
    if not program.exists():
        compiler = [sys.executable, "-m", "ziglang", "cc", "-O1", "-target", f"{build.machine}-linux-gnu.2.34"]
        subprocess.run([*compiler, "-o", program, source], check=True)
    emulator = [
        f"qemu-{build.machine}-static",
        "-cpu",
        "max" if build.machine == "x86_64" else "cortex-a72",
        "-L",
        root,
    ]
    command = [*emulator, "-d", "in_asm,exec,nochain,strace", program, build.path, *arguments]
    # The log lists a block's instructions when it is first met, and without chaining has a line each time that it runs.
    stages, lengths, listed, executed = {}, {}, 0, 0
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE) as process:
        for line in process.stderr or ():
            if line.startswith(b"Trace"):
                block = line.split()[2]
                if listed:
                    lengths[block], listed = listed, 0
                executed += lengths[block]
            elif _INSTRUCTION.match(line):
                listed += 1
            elif mark := re.search(rb'"(start|stage ([\w ]+))"', line):
                if mark[2]:
                    stages[mark[2].decode()] = executed
                executed = 0
    if process.returncode:
        raise SystemExit(f"the {build.name} kernel ended with status {process.returncode} under qemu")
    return stages


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_images_option(parser)
    parser.add_argument("--arm-root", type=Path)
    options = parser.parse_args()
    scenes = {name: scene for name, scene in load_scenes(options.images).items() if is_rgb(scene)}
    name = max(scenes, key=lambda name: scenes[name].size)
    pixels = scenes[name][:ROWS, :COLUMNS].copy()
    print(f"Instructions a sample, counted on {ROWS} x {COLUMNS} px of {name} at ratio {RATIO}, without zstd")
    with tempfile.TemporaryDirectory() as folder:
        arguments = write_inputs(pixels, Path(folder))
        for build in kernel.BUILDS:
            root = options.arm_root if build.machine == "aarch64" else Path("/")
            if root and build.name != "avx512":
                stages = count(build, root.resolve(), Path(folder), arguments)
                print(f"{build.name:<6}", ", ".join(f"{stage} {n / pixels.size:.2f}" for stage, n in stages.items()))


if __name__ == "__main__":
    main()
