# Time and memory requests come from the sweep's cost estimate. See docs/clusters.md.
executor: slurm
jobs: 64
latency-wait: 60
# A shard that meets its time limit goes on from where it stopped.
retries: 2
set-scatter:
  shards: 8
set-threads:
  simulate: 2
  refine: 2
  study: 2
  confirm: 2
  aggregate: 2
  figures: 2
