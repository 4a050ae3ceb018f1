"""Georeferenced scenes whose pixels hold their own column and row, and a check of where such pixels have ended up."""

import numpy as np
import pyproj
import rasterio
from rasterio.transform import Affine

from tests.hil.imagery.rasters import raster

CENTRE = (-17.87, 28.66)
AREA = [-17.88, 28.652, -17.86, 28.668]  # About 2 km on each side.
CAMERA = {"width_px": 64, "height_px": 48, "bands": 2, "bits_per_sample": 10, "gsd_m": 10}


def located_scene(path, crs="EPSG:32628", size=10, side=500, centre=CENTRE, part=np.s_[:, :], **options):
    """Band 1 is the column and band 2 the row, each from 1. A `part` keeps the numbers that it has in the whole."""
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*centre)
    pixels = np.stack(np.meshgrid(np.arange(side), np.arange(side)), axis=-1).astype("u2")[part] + 1
    left, top = pixels[0, 0].astype(int) - 1
    transform = Affine(size, 0, x + (left - side / 2) * size, 0, -size, y - (top - side / 2) * size)
    return raster(path, pixels, crs=crs, transform=transform, **options)


def _pixels(dataset, x, y):
    return np.array([(x - dataset.bounds.left) / dataset.res[0], (dataset.bounds.top - y) / dataset.res[1]])


def errors_px(mosaic, scene):
    """For each pixel with data: how far the place that it holds is from its own, in the scene's pixels."""
    with rasterio.open(mosaic) as made, rasterio.open(scene) as source:
        rows, columns = np.nonzero(made.read_masks(1))
        x, y = pyproj.Transformer.from_crs(made.crs, source.crs, always_xy=True).transform(*made.xy(rows, columns))
        if source.crs.is_geographic:
            x = (x - source.bounds.left) % 360 + source.bounds.left
        return made.read()[:, rows, columns] - source.read()[:, :1, 0] + 0.5 - _pixels(source, x, y)


def has_data(mosaic, box=AREA):
    """On a grid of places in the box, shaped (south to north, west to east)."""
    longitudes, latitudes = np.meshgrid(np.linspace(box[0], box[2], 42)[1:-1], np.linspace(box[1], box[3], 42)[1:-1])
    with rasterio.open(mosaic) as made:
        x, y = pyproj.Transformer.from_crs(4326, made.crs, always_xy=True).transform(longitudes, latitudes)
        columns, rows = np.floor(_pixels(made, x, y)).astype(int)
        return made.read_masks(1)[rows, columns] > 0
