# Maps on a horizon, then PC and fusion of those maps. GeoTIFF needs the `grids` extra.
# For a section instead, replace `horizon` with:  line: {points: [[120, 310], [200, 480]]}
input: ../pcdask-demo/survey.zarr
output: ../pcdask-demo/horizon.zarr

horizon:
  file: ../pcdask-demo/horizon.txt
  variables: [amplitude, coherence]
  window: 8

attributes: [pc, fusion]

exports:
  - {variable: fusion, path: ../pcdask-demo/horizon_fusion.txt}
  - {variable: fusion, path: ../pcdask-demo/horizon_fusion.tif}

lineaments:
  - {variable: fusion, path: ../pcdask-demo/horizon_faults.geojson, threshold: 0.5}

pictures:
  - {path: ../pcdask-demo/horizon.png, variables: [horizon, coherence, pc, fusion]}
