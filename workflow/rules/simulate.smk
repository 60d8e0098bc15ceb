# sweep.zarr is no rule's output, because Snakemake deletes the outputs of a job that fails or reruns.
# Markers stand in for it, under a digest of the sweep's config and the numerics version.


rule plan:
    """Make sweep.zarr match the config, keeping every finished cell."""
    output:
        "results/{name}/.work/markers/{digest}/plan.npz",
    log:
        "results/{name}/logs/plan-{digest}.log",
    localrule: True
    conda:
        SWEEPS.environment
    params:
        sweep=SWEEPS.resolved,
    script:
        "../scripts/plan.py"


rule simulate:
    """Compute what is missing of one shard's windows."""
    input:
        SWEEPS.simulation_input,
    output:
        "results/{name}/.work/markers/{digest}/simulate-{scatteritem}.done",
    log:
        "results/{name}/logs/simulate-{scatteritem}-{digest}.log",
    conda:
        SWEEPS.environment
    threads: SWEEPS.worker_threads(workflow.cores)
    resources:
        mem_mb=SWEEPS.worker_megabytes,
        runtime=SWEEPS.simulate_minutes,
    params:
        sweep=SWEEPS.resolved,
        dask=SWEEPS.dask,
    script:
        "../scripts/simulate.py"


rule refine:
    """Follow up one shard's undecided cells, and bisect its safe steps."""
    input:
        lambda wildcards: SWEEPS.simulation_markers(wildcards.name, SHARDS, until="simulate"),
    output:
        "results/{name}/.work/markers/{digest}/refine-{scatteritem}.done",
    log:
        "results/{name}/logs/refine-{scatteritem}-{digest}.log",
    conda:
        SWEEPS.environment
    threads: SWEEPS.worker_threads(workflow.cores)
    resources:
        mem_mb=SWEEPS.worker_megabytes,
        runtime=SWEEPS.refine_minutes,
    params:
        sweep=SWEEPS.resolved,
        dask=SWEEPS.dask,
    script:
        "../scripts/refine.py"


rule study:
    """Measure the errors and invariant measures of one shard's cells."""
    input:
        SWEEPS.simulation_input,
        lambda wildcards: SWEEPS.simulation_markers(wildcards.name, SHARDS, until="refine"),
    output:
        "results/{name}/.work/markers/{digest}/study-{scatteritem}.done",
    log:
        "results/{name}/logs/study-{scatteritem}-{digest}.log",
    conda:
        SWEEPS.environment
    threads: SWEEPS.worker_threads(workflow.cores)
    resources:
        mem_mb=SWEEPS.worker_megabytes,
        runtime=SWEEPS.study_minutes,
    params:
        sweep=SWEEPS.resolved,
        dask=SWEEPS.dask,
    script:
        "../scripts/study.py"


rule confirm:
    """Confirm the recommended cells of problems whose errors several shards have measured."""
    input:
        lambda wildcards: SWEEPS.simulation_markers(wildcards.name, SHARDS, until="study"),
    output:
        "results/{name}/.work/markers/{digest}/confirm-{scatteritem}.done",
    log:
        "results/{name}/logs/confirm-{scatteritem}-{digest}.log",
    conda:
        SWEEPS.environment
    threads: SWEEPS.worker_threads(workflow.cores)
    resources:
        mem_mb=SWEEPS.worker_megabytes,
        runtime=SWEEPS.study_minutes,
    params:
        sweep=SWEEPS.resolved,
        dask=SWEEPS.dask,
    script:
        "../scripts/confirm.py"


rule collect:
    """Finish sweep.zarr from the records of all shards."""
    input:
        lambda wildcards: SWEEPS.simulation_markers(wildcards.name, SHARDS),
    output:
        "results/{name}/.work/markers/collected",
    log:
        "results/{name}/logs/collect.log",
    localrule: True
    conda:
        SWEEPS.environment
    params:
        sweep=SWEEPS.resolved,
    script:
        "../scripts/collect.py"
