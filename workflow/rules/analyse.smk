rule aggregate:
    """Verdicts and theory: regions.zarr and the tables."""
    input:
        lambda wildcards: SWEEPS.simulation_markers(wildcards.name, SHARDS),
    output:
        "results/{name}/regions.csv",
        report("results/{name}/comparison.csv", caption="../report/comparison.rst", category="{name}"),
        "results/{name}/.work/markers/aggregated",
    log:
        "results/{name}/logs/aggregate.log",
    conda:
        SWEEPS.environment
    threads: workflow.cores
    resources:
        mem_mb=SWEEPS.analysis_megabytes,
        runtime=SWEEPS.analysis_minutes,
    params:
        stage="aggregate",
        sweep=SWEEPS.resolved,
    script:
        "../scripts/stage.py"


rule figures:
    """Region maps and decay curves, as PNG and PDF."""
    input:
        "results/{name}/regions.csv",
    output:
        report(
            directory("results/{name}/figures"),
            patterns=["{kind,[^-]+}-{problem}.png"],
            caption="../report/figure.rst",
            category="{name}",
            subcategory="Figures",
            labels={"figure": "{kind}", "problem": "{problem}"},
        ),
        "results/{name}/.work/markers/drawn",
    log:
        "results/{name}/logs/figures.log",
    conda:
        SWEEPS.environment
    threads: workflow.cores
    resources:
        mem_mb=SWEEPS.analysis_megabytes,
        runtime=SWEEPS.analysis_minutes,
    params:
        stage="figures",
    script:
        "../scripts/stage.py"


rule page:
    """The self-contained report."""
    input:
        "results/{name}/regions.csv",
    output:
        report("results/{name}/report.html", caption="../report/page.rst", category="{name}"),
        "results/{name}/.work/markers/reported",
    log:
        "results/{name}/logs/page.log",
    localrule: True
    conda:
        SWEEPS.environment
    threads: 0  # Short enough to run beside the figures.
    params:
        stage="page",
    script:
        "../scripts/stage.py"


rule verify:
    """Fail if any cell ended in error."""
    input:
        rules.figures.output,
        rules.page.output,
        markers=lambda wildcards: SWEEPS.simulation_markers(wildcards.name, SHARDS),
    output:
        touch("results/{name}/.work/markers/{digest}/verified.done"),
    log:
        "results/{name}/logs/verify-{digest}.log",
    localrule: True
    conda:
        SWEEPS.environment
    params:
        stage="verify",
    script:
        "../scripts/stage.py"
