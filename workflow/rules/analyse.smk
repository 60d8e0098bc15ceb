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
    wildcard_constraints:
        name=SWEEPS.names(with_pairs=True),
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


# Without pairs there is no theory to compare with.
use rule aggregate as tabulate with:
    output:
        report("results/{name}/regions.csv", caption="../report/cells.rst", category="{name}"),
        "results/{name}/.work/markers/aggregated",
    wildcard_constraints:
        name=SWEEPS.names(with_pairs=False),


rule figures:
    """Region maps, decay curves and the studies' figures, as PNG and PDF."""
    input:
        "results/{name}/.work/markers/aggregated",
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
        "results/{name}/.work/markers/drawn",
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
