# Tiny faults by segment-and-fuse (Wang et al. 2023), beside `fault`, which is made for them.
input: ../pcdask-demo/survey.sgy
output: ../pcdask-demo/tiny_faults.zarr

attributes:
  coherence:
  # Each slice's own noise level brings tiny faults up in quiet data.
  fusion: {thresholds: auto, noise: median}
  # A name of your own stores a second version of an attribute.
  fusion_printed: {attribute: fusion, segments: nested, combine: min, moment: printed}
  pc_of_coherence: {attribute: pc, source: coherence}
  fault:

pictures:
  - path: ../pcdask-demo/tiny_faults.png
    variables: [coherence, pc_of_coherence, fusion, fusion_printed, fault]
    histogram: true
  - {path: ../pcdask-demo/tiny_faults_inline.png, variables: [fault], inline: 170, overlay: true}
