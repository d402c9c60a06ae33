# For a cluster: point input and output at storage that every node sees (paths or s3:// URLs), then
#   pcdask submit workflows/large_survey.yaml --cluster cluster_configs/slurm.yaml --dry-run
input: ../pcdask-demo/survey.sgy
output: ../pcdask-demo/large_survey.zarr

# Only where `pcdask info` infers something wrong:
# read: {inline_byte: 9, crossline_byte: 21}

select:
  time: [1020, 1240]

attributes: [pc, monogenic_pc, coherence, fusion, fault_probability, fault_likelihood]

exports:
  - {variable: fault_probability, path: ../pcdask-demo/fault.sgy}
  - {variable: fusion, path: ../pcdask-demo/fusion.sgy, ibm: true}

pictures:
  - {path: ../pcdask-demo/large_survey.png, variables: [fusion, fault_probability], overlay: true}
