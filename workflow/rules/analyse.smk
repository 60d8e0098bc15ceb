rule aggregate:
    """Verdicts and theory: regions.zarr and the tables."""
    input:
        rules.collect.output,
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
        sweep=SWEEPS.resolved,
    script:
        "../scripts/aggregate.py"


rule figures:
    """Region maps and decay curves, as PNG and PDF."""
    input:
        rules.aggregate.output,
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
    script:
        "../scripts/figures.py"


rule page:
    """The self-contained report."""
    input:
        rules.aggregate.output,
    output:
        report("results/{name}/report.html", caption="../report/page.rst", category="{name}"),
        "results/{name}/.work/markers/reported",
    log:
        "results/{name}/logs/page.log",
    localrule: True
    conda:
        SWEEPS.environment
    script:
        "../scripts/page.py"


rule verify:
    """Fail if any cell ended in error."""
    input:
        rules.figures.output,
        rules.page.output,
    output:
        touch("results/{name}/.work/markers/{digest}/verified.done"),
    log:
        "results/{name}/logs/verify-{digest}.log",
    localrule: True
    conda:
        SWEEPS.environment
    script:
        "../scripts/verify.py"
