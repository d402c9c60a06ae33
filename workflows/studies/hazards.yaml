# Shallow hazards on F3: pockmarks, furrows and polygonal faults. It needs the `grids` extra.
# docs/studies.md says how to get f3.sgy. Put it beside this file.
input: f3.sgy
output: hazards.zarr
select: {time: [440, 860]}

attributes:
  clean: {attribute: destripe}
  # A short window keeps the furrows and the pockmarks apart from the layers around them.
  coherence: {source: clean, window: [3, 3, 15]}
  fusion: {}
  low: {attribute: spectral_magnitude, source: clean, frequency: 25}
  middle: {attribute: spectral_magnitude, source: clean, frequency: 45}
  high: {attribute: spectral_magnitude, source: clean, frequency: 65}

horizons:
  name: shallow
  seeds: hazards_seeds.csv
  variable: clean
  fill: true
  path: shallow.zmap
  plot: shallow.png

outlines:
  path: pockmarks.gpkg
  horizon: {file: shallow, window: 16}
  threshold: 0.06

pictures:
  - path: pockmarks.png
    title: Pockmarks on the tracked surface
    variables: [shallow]
    sun: 315
    features: pockmarks.gpkg
    map_axes: true
  - path: furrows.png
    title: Furrows on the tracked surface
    variables: [low, middle, high]
    blend: rgb
    horizon: shallow
    map_axes: true
  - path: polygonal_faults.png
    title: Polygonal faults at 760 ms
    variables: [fusion]
    time: 760
    map_axes: true
