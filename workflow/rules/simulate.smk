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
        stage="plan",
        sweep=SWEEPS.resolved,
    script:
        "../scripts/stage.py"


rule simulate:
    """Compute what is missing of one shard's windows on Dask workers. A lone shard does all stages."""
    input:
        lambda wildcards: SWEEPS.plan_markers(wildcards.name, SHARDS),
    output:
        touch("results/{name}/.work/markers/{digest}/shard-{scatteritem}.done"),
    log:
        "results/{name}/logs/simulate-{scatteritem}-{digest}.log",
    conda:
        SWEEPS.environment
    threads: SWEEPS.worker_threads(workflow.cores)
    resources:
        mem_mb=SWEEPS.worker_megabytes,
        runtime=SWEEPS.shard_minutes,
    params:
        stage="simulate",
        sweep=SWEEPS.resolved,
        dask=SWEEPS.dask,
    script:
        "../scripts/stage.py"


rule refine:
    """Follow up the open cells of one shard's lines, and narrow their brackets."""
    input:
        lambda wildcards: SWEEPS.shard_markers(wildcards.name, SHARDS),
    output:
        touch("results/{name}/.work/markers/{digest}/refined-{scatteritem}.done"),
    log:
        "results/{name}/logs/refine-{scatteritem}-{digest}.log",
    conda:
        SWEEPS.environment
    threads: SWEEPS.worker_threads(workflow.cores)
    resources:
        mem_mb=SWEEPS.worker_megabytes,
        runtime=SWEEPS.refine_minutes,
    params:
        stage="refine",
        sweep=SWEEPS.resolved,
        dask=SWEEPS.dask,
    script:
        "../scripts/stage.py"
